// Feeds received slices to a line parser, and keeps the unfinished line between them.
#pragma once

#include <algorithm>
#include <string>
#include <string_view>

#include "proxy/runtime/buffer.h"

namespace carpool {

class LineFeed {
 public:
  // `parse(std::string_view& input, Block* block)` takes all it can off `input`, leaving at most an
  // unfinished line, whose length it must bound. It returns false if the stream is finished with,
  // and may then have destroyed this object.
  template <typename Parse>
  void Feed(Slice slice, Parse parse) {
    // Only the end of the broken line is copied; the rest is parsed where it was received.
    if (!unfinished_.empty()) {
      const size_t taken = std::min(slice.bytes.find('\n'), slice.bytes.size() - 1) + 1;
      unfinished_.append(slice.bytes.substr(0, taken));
      slice.bytes.remove_prefix(taken);
      std::string_view line = unfinished_;
      if (!parse(line, nullptr) || !line.empty()) return;
      unfinished_.clear();
    }
    if (parse(slice.bytes, slice.block) && !slice.bytes.empty()) unfinished_.assign(slice.bytes);
  }

  bool empty() const { return unfinished_.empty(); }
  void Clear() { unfinished_.clear(); }

 private:
  std::string unfinished_;
};

}  // namespace carpool
