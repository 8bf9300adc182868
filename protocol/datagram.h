// Gets in memcached's UDP frames. Each datagram opens with four 16-bit numbers: a request's id, the
// datagram's place in its message, the number of datagrams in the message, and 0.
#pragma once

#include <array>
#include <cstdint>
#include <functional>
#include <string_view>

#include "protocol/reply_parser.h"

namespace carpool {

// A request of one datagram, with one `mg` for each key.
class GetDatagram {
 public:
  // Returns false, and adds nothing, if there is no room. The reply's opaque token is `serial`.
  bool Add(std::string_view key, bool with_cas, uint64_t serial);
  void Clear() { size_ = kHeaderBytes; }

  bool empty() const { return size_ == kHeaderBytes; }
  std::string_view bytes() const { return {bytes_.data(), size_}; }

  static constexpr size_t kHeaderBytes = 8;

 private:
  size_t size_ = kHeaderBytes;
  std::array<char, 1400> bytes_{0, 0, 0, 0, 0, 1};  // fits an Ethernet frame
};

// Calls `on_reply` for each answer to an `mg` that begins in `datagram`, with its value, which is
// empty for a miss and null if it goes on in other datagrams. Skips all else.
void ReadDatagram(std::string_view datagram,
                  const std::function<void(const Reply&, const std::string_view* value)>& on_reply);

}  // namespace carpool
