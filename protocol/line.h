// One protocol line, built on the stack.
#pragma once

#include <array>
#include <charconv>
#include <concepts>
#include <cstdlib>
#include <cstring>
#include <string_view>

namespace carpool {

class Line {
 public:
  Line& operator<<(std::string_view text) {
    // No valid request or reply comes near the capacity.
    if (text.size() > bytes_.size() - size_) std::abort();
    size_ += text.copy(bytes_.data() + size_, text.size());
    return *this;
  }
  Line& operator<<(char byte) { return *this << std::string_view(&byte, 1); }

  template <std::integral Number>
  Line& operator<<(Number number) {
    char* const start = bytes_.data();
    size_ = std::to_chars(start + size_, start + bytes_.size(), number).ptr - start;
    return *this;
  }

  std::string_view view() const { return {bytes_.data(), size_}; }

 private:
  size_t size_ = 0;
  std::array<char, 1024> bytes_;  // not cleared: a line is built for every reply
};

}  // namespace carpool
