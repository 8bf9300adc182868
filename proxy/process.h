// The running proxy: its sockets, its control thread and its reactors' threads.
#pragma once

#include <atomic>
#include <ctime>
#include <deque>
#include <functional>
#include <memory>
#include <string>
#include <thread>
#include <vector>

#include "absl/status/status.h"
#include "proxy/control/journal.h"
#include "proxy/control/resolver.h"
#include "proxy/core/switchboard.h"
#include "proxy/io/doorbell.h"
#include "proxy/io/handover.h"
#include "proxy/io/listener.h"
#include "proxy/status/admin_port.h"
#include "proxy/twemproxy/stats_port.h"

namespace carpool {

class Process {
 public:
  // A successor replaces the process on its address. A tool opens no address at all.
  enum class Role : uint8_t { kServer, kSuccessor, kTool };

  Process() = default;
  Process(const Process&) = delete;
  Process& operator=(const Process&) = delete;
  // Stops the threads, if Drain() has not.
  ~Process();

  // Returns when clients are being served.
  absl::Status Start(const Config& config, Role role);
  void Reconfigure(Config config);

  // For a tool: serves this connection as a client's.
  void Adopt(int descriptor) { board_.reactors[0].mailbox.Post(Accepted{descriptor, 0}); }
  // Calls `on_clear`, from another thread, once no server is owed anything.
  void AwaitRepayment(std::function<void()> on_clear) {
    board_.control.Post(Audit{std::move(on_clear)});
  }
  // Stops accepting, and lets open requests finish. A second call cuts them short.
  void Drain();
  std::shared_ptr<const Table> table() const;
  bool drained() const { return running_reactors_ == 0; }

 private:
  // What a thread does with its engine. It calls the function that it is given once it is at work.
  using Work = std::function<void(Engine&, const std::function<void()>&)>;

  absl::Status OpenListeners(const Config& config, Heir* heir);
  absl::Status OpenStores(const Config& config, Duration patience);
  absl::Status OpenAdmin(const Config& config, Duration patience);
  absl::Status OpenStatsPort(const Config& config);
  void OfferLegacy();
  std::string_view engine_name() const;
  absl::Status StartReactors(const Config& config, int threads);
  absl::Status StartThread(const std::string& name, const Doorbell& doorbell, Work work,
                           std::thread& thread) const;

  EngineKind engine_ = EngineKind::kAuto;
  int64_t started_unix_ = std::time(nullptr);
  Doorbell control_bell_;
  std::deque<Doorbell> reactor_bells_;
  Switchboard board_{[this] { control_bell_.Ring(); }};
  std::vector<std::unique_ptr<Listener>> listeners_;
  std::unique_ptr<Journal> journal_;
  std::unique_ptr<Resolver> resolver_;
  std::thread control_;
  std::deque<std::thread> reactors_;
  std::atomic<int> running_reactors_ = 0;
  std::unique_ptr<AdminPort> admin_;
  std::unique_ptr<StatsPort> stats_port_;
  std::unique_ptr<Legacy> legacy_;
  std::atomic<bool> replaced_ = false;
};

}  // namespace carpool
