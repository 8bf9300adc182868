// What is wrong with a file. Like yaml-cpp, its readers report by exception.
#pragma once

#include <yaml-cpp/mark.h>

#include <algorithm>
#include <string>
#include <string_view>

#include "absl/status/status.h"

namespace carpool {

struct ConfigError {
  int line;
  std::string cause;
  std::string unknown_key;  // if that is the cause
  bool in_syntax = false;

  // PATH:LINE: cause. Where `bytes` show what their author meant, it says that instead.
  absl::Status In(const std::string& path, std::string_view bytes) const;
};

inline int LineOf(const YAML::Mark& mark) { return std::max(mark.line, 0) + 1; }

}  // namespace carpool
