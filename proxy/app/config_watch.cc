#include "proxy/app/config_watch.h"

#include <fmt/core.h>

#include "proxy/admin/config_view.h"
#include "proxy/app/flags.h"
#include "proxy/app/listeners.h"
#include "proxy/runtime/log.h"

namespace carpool {
namespace {

// Two looks in a row, which is all that shows a writer on another host.
constexpr Duration kLeastQuiet = std::chrono::milliseconds(1);
constexpr Duration kQuietAfterTruncation = std::chrono::seconds(5);
constexpr Duration kQuietOfOpenFile = std::chrono::seconds(10);

void LogWarnings(const Config& config) {
  for (const std::string& warning : config.warnings) LogWarning(warning);
}

}  // namespace

absl::StatusOr<Config> ConfigWatch::Load() {
  writes_.Poll();
  absl::StatusOr<Config> config = Try(Read());
  if (!config.ok()) return config;
  running_ = *config;
  LogWarnings(running_);
  return config;
}

std::optional<Config> ConfigWatch::Look(bool forced) {
  using State = WriteWatch::State;
  forced_ |= forced;
  if (!forced_ && !running_.watch) {
    writes_.Poll();
    return {};
  }
  const bool was_open = writes_.Poll() == State::kOpen;
  const Files seen = Read();
  const State state = was_open ? State::kOpen : writes_.Poll();
  const Instant now = Instant::clock::now();
  if (std::exchange(last_seen_, seen) != seen) last_change_ = now;
  if (!forced_ && seen == tried_) return {};
  if (now - last_change_ < QuietNeeded(state)) {
    if (state == State::kOpen && now - last_change_ > std::chrono::seconds(1) &&
        !std::exchange(announced_wait_, true)) {
      LogWarning(path_ + " is still open for writing; it is read when it is closed");
    }
    return {};
  }
  forced_ = announced_wait_ = false;
  absl::StatusOr<Config> config = Try(seen);
  if (const ValueError bad = config.ok() ? KeepListeners(running_, *config) : ValueError()) {
    config = absl::InvalidArgumentError(path_ + ": " + *bad);
  }
  error_ = std::string(config.status().message());
  if (!config.ok()) {
    LogError(error_ + "; the old configuration stays");
    return {};
  }
  KeepStartSettings(*config);
  for (const std::string& change : DescribeChanges(running_, *config)) LogInfo(change);
  running_ = *config;
  LogWarnings(*config);
  return *std::move(config);
}

Duration ConfigWatch::QuietNeeded(WriteWatch::State state) const {
  // A writer may never close it, so SIGHUP has the last word.
  if (state == WriteWatch::State::kOpen) return forced_ ? kQuietOfOpenFile : Duration::max();
  if (forced_) return {};
  // A script that appends line after line closes the file each time.
  const bool truncated = state == WriteWatch::State::kRewritten && tried_.bytes.ok() &&
                         last_seen_.bytes.ok() && tried_.bytes->size() > last_seen_.bytes->size() &&
                         tried_.bytes->starts_with(*last_seen_.bytes);
  return truncated ? kQuietAfterTruncation : kLeastQuiet;
}

ConfigWatch::Files ConfigWatch::Read() const {
  return {path_.empty() ? std::string() : ReadSmallFile(path_),
          CredentialLoader::Fingerprint(watched_)};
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
  tried_.secrets = CredentialLoader::Fingerprint(watched_);
  if (absl::Status status = credentials_.Load(*config); !status.ok()) return status;
  return config;
}

void ConfigWatch::KeepStartSettings(Config& config) const {
  const auto keep = [&](std::string_view name, auto Config::* field) {
    if (std::exchange(config.*field, running_.*field) != running_.*field)
      LogWarning(fmt::format("'{}' has changed, which takes effect only at a restart", name));
  };
  keep("threads", &Config::threads);
  keep("pin", &Config::pin);
  keep("linger", &Config::linger);
  keep("busy_poll", &Config::busy_poll);
  keep("max_connections", &Config::max_connections);
  keep("state_dir", &Config::state_dir);
  keep("dns_server", &Config::dns_server);
  keep("engine", &Config::engine);
  keep("admin", &Config::admin);
  keep("twemproxy_stats", &Config::twemproxy_stats);
}

}  // namespace carpool
