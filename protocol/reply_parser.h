// Turns a server's bytes into replies, and trusts none of them.
//
// The caller keeps what Next() leaves in `input`, which is at most one unfinished line, and offers
// it again with more behind it. Views point into the input.
#pragma once

#include <cstddef>
#include <cstdint>
#include <string_view>

#include "protocol/data_block.h"
#include "protocol/outcome.h"
#include "protocol/request.h"

namespace carpool {

enum class ReplyKind : uint8_t {
  kValue,
  kEnd,
  kStored,
  kNotStored,
  kExists,
  kNotFound,
  kDeleted,
  kTouched,
  kNumber,
  kOk,
  kVersion,
  kStat,
  kMetaValue,
  kMetaDone,
  kMetaMiss,
  kMetaNotFound,
  kMetaNotStored,
  kMetaExists,
  kMetaDebug,
  kMetaNoop,
  kRefusal,  // CLIENT_ERROR or SERVER_ERROR
  kUnknownCommand,
};

struct Reply {
  ReplyKind kind = ReplyKind::kEnd;
  uint32_t value_bytes = 0;
  std::string_view line;  // without its CRLF
  std::string_view key;   // of a VALUE, or of a meta reply as the server spelt it
  std::string_view opaque;
  Outcome outcome;

  // Whether a data block follows. If not, and the outcome has a body, the body is `line`.
  bool has_data() const { return kind == ReplyKind::kValue || kind == ReplyKind::kMetaValue; }
};

// Whether `reply` can be the answer to `request`, which is not a retrieval or `stats`.
bool Answers(const Reply& reply, const Request& request);

class ReplyParser {
 public:
  static constexpr size_t kMaxLineBytes = 2048;

  enum class Event : uint8_t {
    kNeedMore,
    kReply,      // reply() is whole, except that a value goes on with its data
    kData,       // data() is a piece of the value
    kLastData,   // data() is the last piece, and may be empty
    kMalformed,  // the stream is of no further use
  };

  // Takes one event's bytes off `input`.
  Event Next(std::string_view& input);

  const Reply& reply() const { return reply_; }
  std::string_view data() const { return data_; }

 private:
  DataBlock block_;
  Reply reply_;
  std::string_view data_;
};

}  // namespace carpool
