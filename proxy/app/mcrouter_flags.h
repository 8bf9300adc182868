// mcrouter's command line.
#pragma once

#include <map>
#include <span>
#include <string>
#include <vector>

#include "absl/status/statusor.h"
#include "proxy/config/mcrouter_options.h"

namespace carpool {

struct McrouterCommandLine {
  McrouterOptions options;
  std::string config_text;                       // if it was given in place of a file
  std::map<std::string, std::string> own_flags;  // carpool's, with the same effect
  std::vector<std::string> warnings;
};

// It takes carpool's own flags too, as --NAME=VALUE.
absl::StatusOr<McrouterCommandLine> ParseMcrouterFlags(std::span<const std::string> arguments);

std::string McrouterUsage();

}  // namespace carpool
