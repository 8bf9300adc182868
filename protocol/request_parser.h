// Turns a client's bytes into requests, and refuses what memcached refuses in memcached's words.
//
// The caller keeps what Next() leaves in `input`, which is at most one unfinished line, and offers
// it again with more behind it. Views point into the input or the parser, and last until the next
// call.
#pragma once

#include <array>
#include <cstddef>
#include <span>
#include <string_view>

#include "protocol/data_block.h"
#include "protocol/request.h"

namespace carpool {

class RequestParser {
 public:
  // For the retrieval commands. Holds 100,000 keys of 160 bytes.
  static constexpr size_t kMaxRetrievalLineBytes = size_t{16} << 20;

  enum class Event : uint8_t {
    kNeedMore,
    kRequest,   // request() is whole, except that a store goes on with its data
    kData,      // text() is a piece of the store's value
    kLastData,  // text() is the last piece, and may be empty
    kBadData,   // the value did not end where announced: answer text() in place of the store
    kTooLarge,  // request() is a store over the limit: answer text(); its data is skipped
    kError,     // answer text(), unless request().quiet
    kClose,     // not a memcached client
  };

  explicit RequestParser(size_t max_value_bytes) : max_value_bytes_(max_value_bytes) {}

  // Takes one event's bytes off `input`.
  Event Next(std::string_view& input);

  const Request& request() const { return request_; }
  std::string_view text() const { return text_; }
  bool inside_data() const { return data_.open(); }

 private:
  using Arguments = std::span<const std::string_view>;

  Event ReadData(std::string_view& input);
  Event ParseLine(std::string_view line);
  Event ParseRetrieval(std::string_view arguments);
  Event ParseStore(Arguments arguments);
  Event ParseKeyed(Arguments arguments);
  Event ParseUnkeyed(Arguments arguments);
  Event ParseMeta(Arguments arguments);
  Event ExpectData();
  Event Refuse(std::string_view error);

  size_t max_value_bytes_;
  size_t scanned_bytes_ = 0;  // of an unfinished line, so that a long one is searched once
  DataBlock data_;
  bool skipping_data_ = false;
  bool closing_ = false;
  Request request_;
  std::string_view text_;
  std::array<char, kMaxKeyBytes> decoded_key_{};
};

}  // namespace carpool
