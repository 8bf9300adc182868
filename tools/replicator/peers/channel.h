// Either end of a connection between two replicators: frames of a type, a length and a payload.
#pragma once

#include <cstdint>
#include <string>
#include <string_view>

#include "proxy/runtime/socket.h"
#include "tools/replicator/peers/wire.h"

namespace carpool::replicator {

inline constexpr const char* kNotAReplicator = "it does not speak the replicators' protocol";

class Channel : public Socket {
 protected:
  using Socket::Socket;
  ~Channel() = default;

  // The payload is `head` and then `tail`.
  void SendFrame(Frame type, std::string_view head, std::string_view tail = {}) {
    std::string header;
    Pack(header, static_cast<uint8_t>(type), static_cast<uint32_t>(head.size() + tail.size()));
    Write(header);
    Write(head);
    Write(tail);
  }

  // Until then an unauthenticated peer cannot make us hold more than a greeting.
  void AllowBatches() { max_payload_bytes_ = kMaxBatchBytes; }

 private:
  static constexpr uint32_t kMaxGreetingBytes = 1024;
  // memcached's largest item, and some.
  static constexpr uint32_t kMaxBatchBytes = (1 << 30) + (1 << 24);

  // It may close the channel, but not open it again.
  virtual void OnFrame(Frame type, std::string_view payload) = 0;

  void Forget() final {
    input_ = {};
    max_payload_bytes_ = kMaxGreetingBytes;
  }

  void OnBytes(const Slice& slice) final {
    std::string input = std::move(input_.append(slice.bytes));
    std::string_view rest = input;
    while (open()) {
      std::string_view frame = rest;
      uint8_t type = 0;
      uint32_t size = 0;
      if (!Unpack(frame, type, size)) break;
      if (size > max_payload_bytes_) return Fail(kNotAReplicator);
      if (frame.size() < size) break;
      rest = frame.substr(size);
      OnFrame(static_cast<Frame>(type), frame.substr(0, size));
    }
    if (!open()) return;
    input_ = rest.size() == input.size() ? std::move(input) : std::string(rest);
  }

  std::string input_;
  uint32_t max_payload_bytes_ = kMaxGreetingBytes;
};

}  // namespace carpool::replicator
