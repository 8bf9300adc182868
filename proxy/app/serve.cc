#include "proxy/app/serve.h"

#include <systemd/sd-daemon.h>

#include "proxy/app/process.h"
#include "proxy/runtime/log.h"
#include "proxy/runtime/machine.h"

namespace carpool {
namespace {

constexpr timespec kWatchInterval{.tv_nsec = std::chrono::nanoseconds(ConfigWatch::kPause).count()};
constexpr timespec kDrainInterval{.tv_nsec = 5'000'000};

bool AsksToStop(int signal) { return signal == SIGINT || signal == SIGTERM; }

}  // namespace

sigset_t BlockSignals(std::initializer_list<int> others) {
  sigset_t signals;
  sigemptyset(&signals);
  for (const int number : {SIGHUP, SIGINT, SIGTERM}) sigaddset(&signals, number);
  for (const int number : others) sigaddset(&signals, number);
  pthread_sigmask(SIG_BLOCK, &signals, nullptr);
  IgnoreStraySignals();
  return signals;
}

absl::Status Serve(const Config& config, ConfigWatch& watch, bool takeover, Successor successor) {
  const sigset_t signals = BlockSignals({SIGUSR2, SIGCHLD});
  Process process;
  std::string predecessor = Successor::Predecessor();
  if (takeover && predecessor.empty()) predecessor = config.listeners.front().address.ToString();
  if (absl::Status status = process.Start(config, Process::Role::kServer, predecessor);
      !status.ok())
    return status;
  sd_notify(/*unset_environment=*/0, "READY=1");
  // The package looks for it, since an older release dies of that signal.
  sd_notify(/*unset_environment=*/0, "STATUS=Serving; SIGUSR2 upgrades");
  while (true) {
    const int signal =
        sigtimedwait(&signals, nullptr, watch.has_files() ? &kWatchInterval : nullptr);
    if (AsksToStop(signal)) break;
    if (signal == SIGUSR2) successor.Start(process.name());
    if (signal == SIGCHLD) successor.Reap();
    if (!watch.has_files()) continue;
    std::optional<Config> next = watch.Look(/*forced=*/signal == SIGHUP);
    // Until the next look, by when the control thread has begun what follows from it.
    process.NoteFile(next ? FileState::kChanging : watch.state(), watch.error());
    if (next) process.Reconfigure(*std::move(next));
  }
  LogInfo("draining");
  if (!process.replaced()) sd_notify(/*unset_environment=*/0, "STOPPING=1");
  process.Drain();
  while (!process.drained() && !AsksToStop(sigtimedwait(&signals, nullptr, &kDrainInterval))) {
  }
  return absl::OkStatus();
}

}  // namespace carpool
