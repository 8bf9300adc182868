#include "proxy/config_watch.h"

#include <fmt/core.h>

#include <algorithm>

#include "proxy/config/config_file.h"
#include "proxy/config/flags.h"
#include "proxy/config/listeners.h"
#include "proxy/io/log.h"

namespace carpool {
namespace {

void LogWarnings(const Config& config) {
  for (const std::string& warning : config.warnings) LogWarning(warning);
  for (const std::string& name : UnusedPools(config))
    LogWarning(fmt::format("no route leads to pool '{}'", name));
}

}  // namespace

absl::StatusOr<Config> ConfigWatch::Load() {
  absl::StatusOr<Config> config = Try(Read());
  if (!config.ok()) return config;
  running_ = *config;
  LogWarnings(running_);
  return config;
}

std::optional<Config> ConfigWatch::Look(bool forced) {
  const Files seen = Read();
  const bool settled = std::exchange(last_seen_, seen) == seen;
  if (!forced && (!settled || seen == tried_)) return {};
  absl::StatusOr<Config> config = Try(seen);
  if (const Complaint bad = config.ok() ? KeepListeners(running_, *config) : Complaint()) {
    config = absl::InvalidArgumentError(path_ + ": " + *bad);
  }
  if (!config.ok()) {
    LogError(
        fmt::format("{}; the old configuration stays", std::string(config.status().message())));
    return {};
  }
  KeepStartSettings(*config);
  LogWarnings(*config);
  return *std::move(config);
}

ConfigWatch::Files ConfigWatch::Read() const {
  return {path_.empty() ? std::string() : ReadConfigBytes(path_), Keyring::Fingerprint(watched_)};
}

absl::StatusOr<Config> ConfigWatch::Try(const Files& files) {
  tried_ = files;
  absl::StatusOr<Config> config = files.bytes.ok() ? Configure(*files.bytes) : files.bytes.status();
  if (!config.ok()) return config;
  if (config->buffer_cap() < 2 * config->max_value_bytes) {
    return absl::InvalidArgumentError(
        "max_buffer_bytes must be at least twice max_value_bytes, which is 64m by default");
  }
  watched_ = *config;
  tried_.secrets = Keyring::Fingerprint(watched_);
  if (absl::Status status = keyring_.Unlock(*config); !status.ok()) return status;
  return config;
}

void ConfigWatch::KeepStartSettings(Config& config) const {
  const auto warn = [](std::string_view name) {
    LogWarning(fmt::format("'{}' has changed, which takes effect only at a restart", name));
  };
  const auto keep = [&](std::string_view name, auto Config::* field) {
    if (std::exchange(config.*field, running_.*field) != running_.*field) warn(name);
  };
  keep("threads", &Config::threads);
  keep("pin", &Config::pin);
  keep("linger", &Config::linger);
  keep("max_connections", &Config::max_connections);
  keep("state_dir", &Config::state_dir);
  keep("dns_server", &Config::dns_server);
  keep("engine", &Config::engine);
  keep("admin", &Config::admin);
}

}  // namespace carpool
