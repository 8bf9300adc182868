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
#include "proxy/admin/admin_port.h"
#include "proxy/admin/twemproxy_port.h"
#include "proxy/app/handover/handover_client.h"
#include "proxy/app/handover/handover_server.h"
#include "proxy/core/shared_state.h"
#include "proxy/runtime/event_fd.h"
#include "proxy/runtime/listener.h"
#include "proxy/runtime/resolver.h"

namespace carpool {

class Process {
 public:
  // A tool opens no address at all.
  enum class Role : uint8_t { kServer, kTool };

  Process() = default;
  Process(const Process&) = delete;
  Process& operator=(const Process&) = delete;
  // Stops the threads, if Drain() has not.
  ~Process();

  // Returns when clients are being served. It replaces any process that has the name `predecessor`.
  absl::Status Start(const Config& config, Role role, const std::string& predecessor = "");
  // By which a successor finds it.
  std::string name() const { return listeners_.front()->address().ToString(); }
  void Reconfigure(Config config);
  void NoteFile(FileState state, const std::string& error) {
    shared_.config_error.Publish(std::make_shared<const std::string>(error));
    shared_.config_file = state;
  }

  // For a tool: serves this connection as a client's.
  void Adopt(int descriptor) { shared_.reactors[0].mailbox.Post(Accepted{descriptor, 0}); }
  // Calls `on_clear`, from another thread, once no server is owed anything.
  void AwaitReplay(std::function<void()> on_clear) {
    shared_.control.Post(ReplayWaiter{std::move(on_clear)});
  }
  // Stops accepting, and lets open requests finish. A second call cuts them short.
  void Drain();
  std::shared_ptr<const RoutingTable> table() const;
  bool replaced() const { return replaced_; }
  bool drained() const { return running_reactors_ == 0; }

 private:
  // What a thread does with its engine. It calls the function that it is given once it is at work.
  using Work = std::function<void(Engine&, const std::function<void()>&)>;

  absl::Status OpenListeners(const Config& config);
  void TakeOver();
  absl::Status OpenStores(const Config& config, bool after_drain);
  absl::Status StartControl(const Config& config, Role role);
  absl::Status OpenAdmin(const Config& config);
  absl::Status OpenStatsPort(const Config& config);
  void OfferHandover(const std::string& state_dir);
  std::string_view engine_name() const;
  absl::Status StartReactors(const Config& config);
  absl::Status StartThread(const std::string& name, const EventFd& wakeup, Work work,
                           std::thread& thread) const;

  EngineKind engine_ = EngineKind::kAuto;
  int64_t started_unix_ = std::time(nullptr);
  size_t max_clients_ = 0;
  EventFd control_wakeup_;
  std::deque<EventFd> reactor_wakeups_;
  SharedState shared_{[this] { control_wakeup_.Notify(); }};
  std::vector<std::unique_ptr<Listener>> listeners_;
  // Once the control thread runs, only it may replace this.
  std::shared_ptr<Journal> journal_ = std::make_shared<Journal>();
  std::unique_ptr<Resolver> resolver_;
  std::thread control_;
  std::deque<std::thread> reactors_;
  std::atomic<int> running_reactors_ = 0;
  std::unique_ptr<AdminPort> admin_;
  std::unique_ptr<StatsPort> stats_port_;
  std::unique_ptr<HandoverClient> predecessor_;
  std::unique_ptr<HandoverServer> handover_;
  std::function<void(Accepted)> hand_over_;
  std::atomic<bool> replaced_ = false;
};

}  // namespace carpool
