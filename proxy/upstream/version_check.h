// A new connection may lead to a new and older process, which would run the value of an `ms` as a
// command. So no `ms` is sent on one until the server has told its version there.
#pragma once

#include <algorithm>
#include <cstdint>
#include <string>
#include <string_view>
#include <utility>

#include "proxy/core/server_traits.h"
#include "proxy/runtime/buffer.h"

namespace carpool {

class VersionCheck {
 public:
  enum class State : uint8_t { kUnasked, kAsked, kPassed, kTooOld };

  State state() const { return state_; }

  // No reply may be due on the connection.
  void Ask(Buffer& output) {
    output.Append("version\r\n");
    state_ = State::kAsked;
  }

  // Takes the answer off `input`. Once that is whole, returns it if it is no version.
  std::string Read(std::string_view& input) {
    constexpr std::string_view kHead = "VERSION ";
    constexpr size_t kLongestLine = 2048;
    const size_t taken = std::min(input.find('\n'), input.size() - 1) + 1;
    line_.append(input.substr(0, taken));
    input.remove_prefix(taken);
    if (!line_.ends_with('\n') && line_.size() < kLongestLine) return "";
    std::string line = std::exchange(line_, {});
    state_ = State::kPassed;
    if (!line.starts_with(kHead)) return line;
    const MemcachedVersion version = ParseVersion(std::string_view(line).substr(kHead.size()));
    if (version != MemcachedVersion() && version < kFirstWithMeta) state_ = State::kTooOld;
    return "";
  }

 private:
  State state_ = State::kUnasked;
  std::string line_;
};

}  // namespace carpool
