#include <fmt/core.h>

#include <csignal>
#include <cstdio>
#include <ctime>
#include <optional>
#include <string>

#include "proxy/config/config_file.h"
#include "proxy/config/flags.h"
#include "proxy/config_watch.h"
#include "proxy/core/version.h"
#include "proxy/invalidate.h"
#include "proxy/io/log.h"
#include "proxy/process.h"
#include "proxy/twemproxy/conversion.h"

namespace carpool {
namespace {

constexpr timespec kWatchInterval{.tv_nsec = 250'000'000};
constexpr timespec kDrainInterval{.tv_nsec = 5'000'000};

// Blocked before any thread starts, so that only this thread receives them.
sigset_t BlockSignals() {
  sigset_t signals;
  sigemptyset(&signals);
  for (const int number : {SIGHUP, SIGINT, SIGTERM}) sigaddset(&signals, number);
  pthread_sigmask(SIG_BLOCK, &signals, nullptr);
  // A closed log or a limit on file size is an error to report, and no reason to die.
  std::signal(SIGPIPE, SIG_IGN);
  std::signal(SIGXFSZ, SIG_IGN);
  return signals;
}

bool AsksToStop(int signal) { return signal == SIGINT || signal == SIGTERM; }

void LogWarnings(const Config& config) {
  for (const std::string& warning : config.warnings) LogWarning(warning);
}

absl::Status Serve(const Config& config, std::optional<ConfigWatch> watch) {
  const sigset_t signals = BlockSignals();
  PinListeners(config);
  Process process;
  if (absl::Status status = process.Start(config); !status.ok()) return status;
  while (true) {
    const int signal = sigtimedwait(&signals, nullptr, watch ? &kWatchInterval : nullptr);
    if (AsksToStop(signal)) break;
    if (!watch) continue;
    if (std::optional<Config> next = watch->Look(/*forced=*/signal == SIGHUP)) {
      LogWarnings(*next);
      process.Reconfigure(*std::move(next));
    }
  }
  LogInfo("draining");
  process.Drain();
  while (!process.drained() && !AsksToStop(sigtimedwait(&signals, nullptr, &kDrainInterval))) {
  }
  return absl::OkStatus();
}

absl::Status Run(int argc, char** argv) {
  const absl::StatusOr<CommandLine> line = ParseCommandLine(argc, argv);
  if (!line.ok()) return line.status();
  if (line->help || line->version) {
    fmt::print("{}", line->help ? Usage() : fmt::format("carpool {}\n", kRelease));
    return absl::OkStatus();
  }
  const std::string& path = line->config_path;
  const absl::StatusOr<std::string> bytes = path.empty() ? std::string() : ReadConfigBytes(path);
  const absl::StatusOr<Config> config = bytes.ok() ? Configure(*bytes) : bytes.status();
  if (!config.ok()) return config.status();
  LogWarnings(*config);
  WarnOfUnusedPools(*config);
  if (line->check || line->convert) {
    fmt::print("{}", line->convert ? AsCarpoolFile(*config) : Describe(*config));
    return absl::OkStatus();
  }
  if (line->invalidate && !config->listeners_are_alike()) {
    return absl::InvalidArgumentError(
        "the listeners have different routes; say with --listen whose keys these are");
  }
  if (line->invalidate) return Invalidate(*config, BlockSignals(), line->echo);
  return Serve(*config,
               path.empty() ? std::nullopt : std::optional(ConfigWatch(path, *bytes, *config)));
}

}  // namespace
}  // namespace carpool

int main(int argc, char** argv) {
  const absl::Status status = carpool::Run(argc, argv);
  if (status.ok()) return 0;
  std::fprintf(stderr, "carpool: %s\n", std::string(status.message()).c_str());
  return 1;
}
