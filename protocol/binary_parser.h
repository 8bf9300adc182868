// Turns a binary client's frames into the text and meta requests that have the same effect and
// fetch all that a binary reply carries. A refusal is a text error line, as a server's would be.
//
// The caller keeps what Next() leaves in `input`, which is at most one frame's header, extras and
// key, and offers it again with more behind it. Views point into the input.
#pragma once

#include <cstddef>
#include <cstdint>
#include <string_view>

#include "protocol/binary_header.h"
#include "protocol/request.h"

namespace carpool {

class BinaryParser {
 public:
  // memcached's limit holds for a key as it is spelt, so base64 carries fewer bytes. A request with
  // the flag b may have a longer key, and must not be sent with it.
  static constexpr size_t kMaxEncodedKeyBytes = kMaxKeyBytes / 4 * 3;

  enum class Event : uint8_t {
    kNeedMore,
    kRequest,   // request() is whole, except for its value_bytes of data
    kData,      // text() is a piece of the value, and the last one unless inside_data()
    kTooLarge,  // request() is a store over the limit: answer text(); its data is skipped
    kUnknown,   // answer text(); the frame is skipped
    kInvalid,   // answer text(), and close
    kClose,     // not a request frame
  };

  explicit BinaryParser(size_t max_value_bytes) : max_value_bytes_(max_value_bytes) {}

  // Takes one event's bytes off `input`.
  Event Next(std::string_view& input);

  // Its opaque token is the frame's header, after a refusal too.
  const Request& request() const { return request_; }
  std::string_view text() const { return text_; }
  bool inside_data() const { return data_bytes_ > 0; }

 private:
  Event ParseFrame(std::string_view& input);
  Event Refuse(Event event, const BinaryHeader& header, std::string_view error);

  size_t max_value_bytes_;
  size_t data_bytes_ = 0;  // still to come
  bool skipping_data_ = false;
  Request request_;
  std::string_view text_;
};

}  // namespace carpool
