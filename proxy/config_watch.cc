#include "proxy/config_watch.h"

#include <fmt/core.h>

#include <algorithm>

#include "proxy/config/config_file.h"
#include "proxy/config/flags.h"
#include "proxy/io/log.h"

namespace carpool {

std::optional<Config> ConfigWatch::Look(bool forced) {
  const absl::StatusOr<std::string> bytes = ReadConfigBytes(path_);
  const std::optional<std::string> seen = bytes.ok() ? std::optional(*bytes) : std::nullopt;
  const bool settled = std::exchange(last_seen_, seen) == seen;
  if (!forced && (!settled || seen == tried_)) return {};
  tried_ = seen;

  absl::StatusOr<Config> config = bytes.ok() ? Configure(*bytes) : bytes.status();
  if (!config.ok()) {
    LogError(
        fmt::format("{}; the old configuration stays", std::string(config.status().message())));
    return {};
  }
  KeepStartSettings(*config);
  WarnOfUnusedPools(*config);
  return *std::move(config);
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

  const auto address = &ListenerConfig::address;
  if (std::ranges::equal(config.listeners, running_.listeners, {}, address, address)) return;
  warn("listen");
  const std::vector<RouteConfig> routes = config.listeners.front().routes;
  config.listeners = running_.listeners;
  for (ListenerConfig& listener : config.listeners) listener.routes = routes;
}

void WarnOfUnusedPools(const Config& config) {
  for (const std::string& name : UnusedPools(config)) {
    LogWarning(fmt::format("no route leads to pool '{}'", name));
  }
}

}  // namespace carpool
