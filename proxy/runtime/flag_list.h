// Two things that gflags does not do the way that our programs want.
#pragma once

#include <fmt/core.h>
#include <gflags/gflags.h>

#include <optional>
#include <string>
#include <string_view>
#include <vector>

namespace carpool {

// The value of a flag that is on the command line.
inline std::optional<std::string> GivenFlag(std::string_view name) {
  const auto flag = gflags::GetCommandLineFlagInfoOrDie(std::string(name).c_str());
  return flag.is_default ? std::nullopt : std::optional(flag.current_value);
}

// The flags that `source_file` defines, a line each.
inline std::string ListFlags(std::string_view source_file) {
  std::vector<gflags::CommandLineFlagInfo> flags;
  gflags::GetAllFlags(&flags);
  std::string lines;
  for (const gflags::CommandLineFlagInfo& flag : flags) {
    if (flag.filename == source_file)
      lines += fmt::format("  --{:<20}  {}\n", flag.name, flag.description);
  }
  return lines;
}

}  // namespace carpool
