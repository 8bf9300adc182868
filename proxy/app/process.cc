#include "proxy/app/process.h"

#include <fmt/core.h>
#include <pthread.h>
#include <sys/stat.h>
#include <systemd/sd-daemon.h>
#include <unistd.h>

#include <algorithm>
#include <csignal>
#include <future>
#include <utility>

#include "proxy/control/control.h"
#include "proxy/control/sqlite_journal.h"
#include "proxy/reactor/reactor.h"
#include "proxy/runtime/any_engine.h"
#include "proxy/runtime/ares_resolver.h"
#include "proxy/runtime/epoll_engine.h"
#include "proxy/runtime/log.h"
#include "proxy/runtime/machine.h"
#include "proxy/runtime/uring_engine.h"
#include "proxy/runtime/version.h"

namespace carpool {
namespace {

// How long new clients wait for a predecessor that keeps state_dir until its last client is done.
constexpr Duration kLongestStall = std::chrono::seconds(1);
// For a process that is letting go of a port or of state_dir.
constexpr Duration kReleasePatience = std::chrono::seconds(10);

// Clients may not take the descriptors that upstreams need in order to reconnect.
size_t MaxClients(const Config& config, size_t threads) {
  size_t needed = 32 + 2 * threads + config.listeners.size();
  for (const PoolConfig& pool : config.pools) {
    // One more for a connection that is being abandoned, and two for the control thread.
    needed += pool.servers.size() * (threads * (pool.upstream.connections + 1) + 2);
  }
  const size_t limit = RaiseDescriptorLimit();
  // A tenth is for the servers that reloads and names will bring.
  const size_t allowed = limit - std::min(std::max(needed, limit / 10), limit / 2);
  if (config.max_connections > allowed) {
    LogWarning(
        fmt::format("the descriptor limit of {} allows only {} connections", limit, allowed));
  }
  return config.max_connections == 0 ? allowed : std::min(config.max_connections, allowed);
}

template <typename Value>
absl::Status Take(absl::StatusOr<Value> made, Value& value) {
  if (!made.ok()) return made.status();
  value = *std::move(made);
  return absl::OkStatus();
}

// Tries again while the process that was replaced still holds what is being opened.
absl::Status OnceFree(Duration patience, const std::function<absl::Status()>& open) {
  for (const Instant end = Instant::clock::now() + patience;;) {
    absl::Status status = open();
    if (!absl::IsAlreadyExists(status) || Instant::clock::now() >= end) return status;
    std::this_thread::sleep_for(std::chrono::milliseconds(5));
  }
}

// On a failure `journal` is one that keeps nothing.
absl::Status OpenJournal(const std::string& state_dir, Duration patience,
                         std::shared_ptr<Journal>& journal) {
  std::unique_ptr<Journal> opened = std::make_unique<Journal>();
  absl::Status status;
  if (!state_dir.empty())
    status = OnceFree(patience, [&] { return Take(OpenSqliteJournal(state_dir), opened); });
  journal = std::move(opened);
  return status;
}

absl::StatusOr<std::unique_ptr<Engine>> MakeEngine(EngineKind kind, const EventFd& wakeup) {
  if (kind == EngineKind::kAuto) return MakeAnyEngine(wakeup);
  return kind == EngineKind::kUring ? MakeUringEngine(wakeup) : MakeEpollEngine(wakeup);
}

}  // namespace

Process::~Process() {
  Drain();
  for (std::thread& reactor : reactors_) reactor.join();
  // One reactor may have passed a new client to another that had ended.
  for (SharedState::ReactorSlot& reactor : shared_.reactors) {
    for (const ReactorMessage& message : reactor.mailbox.TakeAll()) {
      const auto* accepted = std::get_if<Accepted>(&message);
      if (hand_over_ && accepted != nullptr) hand_over_(*accepted);
    }
  }
  // Last, so that it records the owed deletes of the requests that were cut short.
  shared_.control.Post(Stop{hand_over_});
  if (control_.joinable()) control_.join();
}

absl::Status Process::Start(const Config& config, Role role, const std::string& predecessor) {
  engine_ = config.engine;
  absl::Status status;
  if (!predecessor.empty()) status = Take(HandoverClient::Connect(predecessor), predecessor_);
  if (status.ok() && role != Role::kTool) status = OpenListeners(config);
  if (!status.ok()) return status;
  // The old process serves until this one does, unless it cannot part with its state before it
  // ends.
  const bool overlaps = predecessor_ != nullptr && predecessor_->TakeDebts(shared_);
  const bool after_drain = predecessor_ != nullptr && !overlaps;
  if (after_drain) TakeOver();
  status = OpenStores(config, after_drain);
  if (status.ok()) status = StartControl(config, role);
  if (status.ok()) status = StartReactors(config);
  if (!status.ok() || role == Role::kTool) return status;

  std::vector<std::string> addresses;
  addresses.reserve(listeners_.size());
  for (const auto& listener : listeners_) addresses.push_back(listener->address().ToString());
  if (overlaps) {
    TakeOver();
    predecessor_->TakeClients(shared_, addresses);
  }
  status = OpenAdmin(config);
  status.Update(OpenStatsPort(config));
  if (!status.ok()) {
    if (predecessor_ == nullptr) return status;
    // There is nobody else to serve the clients by now.
    LogError(std::string(status.message()));
  }
  OfferHandover(config.state_dir);

  const size_t threads = reactors_.size();
  LogInfo(fmt::format("carpool {} runs {} reactor{} on {}", kRelease, threads,
                      threads == 1 ? "" : "s", engine_name()));
  for (const std::string& address : addresses) LogInfo("listening on " + address);
  return absl::OkStatus();
}

void Process::TakeOver() {
  predecessor_->TakeOver();
  for (const auto& listener : listeners_) listener->set_owned(true);
}

absl::Status Process::StartControl(const Config& config, Role role) {
  const int threads = config.threads == 0 ? UsableCores() : config.threads;
  for (int i = 0; i < threads; ++i) {
    shared_.reactors.emplace_back([&wakeup = reactor_wakeups_.emplace_back()] { wakeup.Notify(); });
  }
  Config running = config;
  running.is_tool = role == Role::kTool;
  Reconfigure(std::move(running));
  const auto run = [this, role](Engine& engine, const std::function<void()>& at_work) {
    Control control(engine, shared_, *resolver_, journal_);
    while (!control.has_published() || control.may_be_behind() ||
           (role != Role::kTool && control.is_surveying()))
      control.Step();
    at_work();
    while (control.Step()) {
    }
  };
  return StartThread("control", control_wakeup_, run, control_);
}

absl::Status Process::OpenListeners(const Config& config) {
  for (const ListenerConfig& listener : config.listeners) {
    const int inherited = predecessor_ == nullptr ? -1 : predecessor_->Take(listener.address);
    absl::StatusOr<std::unique_ptr<Listener>> opened =
        inherited >= 0 ? std::make_unique<Listener>(inherited) : Listener::Open(listener.address);
    if (!opened.ok()) return opened.status();
    listeners_.push_back(*std::move(opened));
    if (listener.mode != 0 && chmod(listener.address.ToString().c_str(), listener.mode) != 0) {
      return absl::ErrnoToStatus(errno, "cannot set the mode of " + listener.address.ToString());
    }
  }
  return absl::OkStatus();
}

absl::Status Process::OpenStores(const Config& config, bool after_drain) {
  std::shared_ptr<Journal> journal;
  absl::Status status =
      OpenJournal(config.state_dir, predecessor_ == nullptr ? Duration() : kLongestStall, journal);
  if (after_drain && absl::IsAlreadyExists(status)) {
    predecessor_->CutDrainShort();
    status = OpenJournal(config.state_dir, std::chrono::seconds(30), journal);
  }
  if (!status.ok()) return status;
  journal_ = std::move(journal);
  const auto deliver = [this](Resolved answer) { shared_.control.Post(std::move(answer)); };
  return Take(MakeAresResolver(config.dns_server, deliver), resolver_);
}

absl::Status Process::OpenAdmin(const Config& config) {
  if (!config.admin) return absl::OkStatus();
  admin_ = std::make_unique<AdminPort>([this] {
    return StatusSnapshot{shared_, table(), engine_name(), started_unix_, max_clients_};
  });
  const Duration patience = predecessor_ == nullptr ? Duration() : kReleasePatience;
  absl::Status status = OnceFree(patience, [&, address = *config.admin] {
    const std::optional<std::string> problem = admin_->server().Start(address);
    return problem ? absl::AlreadyExistsError("admin: " + *problem) : absl::OkStatus();
  });
  if (status.ok())
    LogInfo(fmt::format("the admin port is http://{}/", admin_->server().address().ToString()));
  return status;
}

absl::Status Process::OpenStatsPort(const Config& config) {
  if (!config.twemproxy_stats) return absl::OkStatus();
  absl::StatusOr<std::unique_ptr<Listener>> opened = Listener::Open(*config.twemproxy_stats);
  if (!opened.ok()) return opened.status();
  stats_port_ = std::make_unique<StatsPort>(shared_, *std::move(opened));
  LogInfo("twemproxy's statistics are on " + stats_port_->address().ToString());
  return absl::OkStatus();
}

void Process::OfferHandover(const std::string& state_dir) {
  HandoverServer::Host host;
  for (const auto& listener : listeners_) host.listeners.push_back(listener->descriptor());
  host.is_settled = [this] { return predecessor_ == nullptr || predecessor_->done(); };
  host.use_journal = [this, state_dir](std::shared_ptr<Journal> journal) {
    if (journal == nullptr) {
      const absl::Status status = OpenJournal(state_dir, kReleasePatience, journal);
      if (!status.ok())
        LogError(std::string(status.message()) + "; owed deletes are kept in memory only");
    }
    shared_.control.Post(JournalChange{[this, journal] { journal_ = journal; }});
  };
  host.on_taken = [this](pid_t successor) {
    LogInfo(fmt::format("another process has taken over, with the id {}", successor));
    sd_notifyf(/*unset_environment=*/0, "MAINPID=%d", successor);
    for (const auto& listener : listeners_) listener->set_owned(false);
    replaced_ = true;
    kill(getpid(), SIGTERM);
  };
  handover_ = std::make_unique<HandoverServer>(name(), std::move(host));
}

std::string_view Process::engine_name() const {
  return engine_ == EngineKind::kEpoll || HasFallenBackToEpoll() ? "epoll" : "io_uring";
}

std::shared_ptr<const RoutingTable> Process::table() const {
  uint64_t version = 0;
  return shared_.table.Poll(version);
}

absl::Status Process::StartReactors(const Config& config) {
  const size_t threads = shared_.reactors.size();
  max_clients_ = MaxClients(config, threads);
  Reactor::Options options{.max_clients = (max_clients_ + threads - 1) / threads,
                           .busy_poll = config.busy_poll,
                           .facts = {getpid(), started_unix_, max_clients_}};
  for (const auto& listener : listeners_) options.listeners.push_back(listener->descriptor());
  const std::vector<int> cores = AllowedCores();

  for (; options.index < shared_.reactors.size(); ++options.index) {
    const int core = config.pin ? cores[options.index % cores.size()] : -1;
    const auto run = [this, options, core](Engine& engine, const std::function<void()>& at_work) {
      if (core >= 0) PinThisThread(core);
      Reactor reactor(engine, shared_, options);
      ++running_reactors_;
      at_work();
      while (reactor.Step()) {
      }
      --running_reactors_;
    };
    absl::Status status =
        StartThread(fmt::format("reactor-{}", options.index), reactor_wakeups_[options.index], run,
                    reactors_.emplace_back());
    if (!status.ok()) return status;
  }
  return absl::OkStatus();
}

absl::Status Process::StartThread(const std::string& name, const EventFd& wakeup, Work work,
                                  std::thread& thread) const {
  std::promise<absl::Status> started;
  std::future<absl::Status> outcome = started.get_future();
  thread = std::thread([name, kind = engine_, &wakeup, work = std::move(work),
                        started = std::move(started)]() mutable {
    pthread_setname_np(pthread_self(), name.c_str());
    const absl::StatusOr<std::unique_ptr<Engine>> engine = MakeEngine(kind, wakeup);
    if (!engine.ok()) return started.set_value(engine.status());
    work(**engine, [&] { started.set_value(absl::OkStatus()); });
  });
  return outcome.get();
}

void Process::Reconfigure(Config config) {
  shared_.control.Post(std::make_shared<const Config>(std::move(config)));
}

void Process::Drain() {
  if (handover_ != nullptr) hand_over_ = handover_->Withdraw();
  if (admin_ != nullptr) admin_->NoteDraining();
  for (SharedState::ReactorSlot& reactor : shared_.reactors) reactor.mailbox.Post(Stop{hand_over_});
  if (replaced_) {
    stats_port_.reset();
    admin_.reset();
  }
  // New clients are refused, and do not wait in a queue that nobody will empty.
  for (const auto& listener : listeners_) listener->Refuse();
}

}  // namespace carpool
