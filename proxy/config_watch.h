// Notices that the configuration file has changed, and reads it again.
//
// It compares contents, which catches what file events miss: a swapped symlink anywhere on the
// path, a bind mount, a network file system.
#pragma once

#include <optional>
#include <string>
#include <utility>

#include "proxy/config/config.h"

namespace carpool {

class ConfigWatch {
 public:
  // `running` was made from `bytes`.
  ConfigWatch(std::string path, const std::string& bytes, Config running)
      : path_(std::move(path)), running_(std::move(running)), tried_(bytes), last_seen_(bytes) {}

  // A new configuration, if there is one and it is valid. Unless `forced`, a change counts once two
  // looks in a row agree, so that a file is not read while it is half written.
  std::optional<Config> Look(bool forced);

 private:
  void KeepStartSettings(Config& config) const;

  std::string path_;
  Config running_;
  std::optional<std::string> tried_;  // null for a file that cannot be read
  std::optional<std::string> last_seen_;
};

void WarnOfUnusedPools(const Config& config);

}  // namespace carpool
