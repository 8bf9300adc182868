// Follows the bytes of a value and the CRLF after them, however they are split. Holds none of them.
#pragma once

#include <algorithm>
#include <cstddef>
#include <string_view>

namespace carpool {

class DataBlock {
 public:
  void Expect(size_t value_bytes) {
    remaining_ = value_bytes + 2;
    well_ended_ = true;
  }

  bool open() const { return remaining_ > 0; }
  // Once the block is no longer open: whether it ended in CRLF.
  bool well_ended() const { return well_ended_; }

  // Takes the block's share off `input`, and returns the part of that which is value.
  std::string_view Take(std::string_view& input) {
    const std::string_view value = input.substr(0, remaining_ - std::min<size_t>(remaining_, 2));
    input.remove_prefix(value.size());
    remaining_ -= value.size();
    for (; remaining_ > 0 && !input.empty(); --remaining_) {
      well_ended_ &= input.front() == (remaining_ == 2 ? '\r' : '\n');
      input.remove_prefix(1);
    }
    return value;
  }

 private:
  size_t remaining_ = 0;
  bool well_ended_ = true;
};

}  // namespace carpool
