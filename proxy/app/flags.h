// carpool's command line.
#pragma once

#include <optional>
#include <string>

#include "absl/status/statusor.h"
#include "proxy/config/config.h"

namespace carpool {

struct CommandLine {
  std::string config_path;  // empty if flags alone describe the pool
  bool from_twemproxy = false;
  bool as_mcrouter = false;  // with its flags
  bool check = false;
  bool help = false;
  bool version = false;
  bool invalidate = false;
  bool convert = false;
  bool echo = false;
  bool takeover = false;
  std::optional<std::string> key_to_route;
  std::optional<Address> admin_to_wait_for;
  std::optional<Address> admin_to_watch;
};

// Exits with a message for an unknown flag.
absl::StatusOr<CommandLine> ParseCommandLine(int argc, char** argv);

// The configuration in `file_bytes`, if there is a file, with the flags on top.
absl::StatusOr<Config> Configure(const std::string& file_bytes);

// Of carpool, or of its likeness of mcrouter.
std::string Usage();

}  // namespace carpool
