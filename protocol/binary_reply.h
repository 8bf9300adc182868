// Writes replies of the binary protocol, with memcached's status codes and messages. Each answers
// the request whose header is `asked`, and writes nothing where that is quiet.
#pragma once

#include <cstddef>
#include <string_view>

#include "protocol/binary_header.h"
#include "protocol/line.h"
#include "protocol/outcome.h"

namespace carpool {

// For any outcome but an error or a counter's new value. Returns whether the item's value, of
// `body_bytes`, is to follow.
bool WriteBinaryReply(const BinaryHeader& asked, std::string_view key, const Outcome& outcome,
                      size_t body_bytes, Line& line);

// For an incr or decr that came to `digits`.
void WriteBinaryCount(const BinaryHeader& asked, const Outcome& outcome, std::string_view digits,
                      Line& line);

// For an error line of the text protocol.
void WriteBinaryError(const BinaryHeader& asked, std::string_view error, Line& line);

// Opens a successful reply that has no item. Its key and its value are to follow.
void WriteBinaryHead(const BinaryHeader& asked, size_t key_bytes, size_t value_bytes, Line& line);

}  // namespace carpool
