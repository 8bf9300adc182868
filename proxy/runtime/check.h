// An assertion that stays on in release builds: a crash is better than a wrong value.
#pragma once

#include <cstdio>
#include <cstdlib>
#include <source_location>

namespace carpool {

inline void Check(bool invariant, std::source_location where = std::source_location::current()) {
  if (invariant) [[likely]] {
    return;
  }
  std::fprintf(stderr, "%s:%u: broken invariant\n", where.file_name(), where.line());
  std::abort();
}

}  // namespace carpool
