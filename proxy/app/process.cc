#include "proxy/app/process.h"

#include <fmt/core.h>
#include <pthread.h>
#include <sys/stat.h>
#include <unistd.h>

#include <algorithm>
#include <csignal>
#include <ctime>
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

absl::StatusOr<std::unique_ptr<Engine>> MakeEngine(EngineKind kind, const EventFd& wakeup) {
  if (kind == EngineKind::kAuto) return MakeAnyEngine(wakeup);
  return kind == EngineKind::kUring ? MakeUringEngine(wakeup) : MakeEpollEngine(wakeup);
}

}  // namespace

Process::~Process() {
  Drain();
  for (std::thread& reactor : reactors_) reactor.join();
  // Last, so that it records the owed deletes of the requests that were cut short.
  shared_.control.Post(Stop{});
  if (control_.joinable()) control_.join();
}

absl::Status Process::Start(const Config& config, Role role) {
  engine_ = config.engine;
  std::unique_ptr<HandoverClient> successor;
  absl::Status status;
  if (role == Role::kSuccessor)
    status = Take(HandoverClient::Connect(config.listeners.front().address), successor);
  if (status.ok() && role != Role::kTool) status = OpenListeners(config, successor.get());
  if (!status.ok()) return status;
  // From here on, new clients wait in the listeners' queues.
  if (successor != nullptr) successor->TakeOver();
  for (const auto& listener : listeners_) listener->set_owned(true);
  const Duration patience =
      successor == nullptr ? Duration() : config.drain_timeout + std::chrono::seconds(30);
  successor.reset();
  if (status = OpenStores(config, patience); !status.ok()) return status;

  const int threads = config.threads == 0 ? UsableCores() : config.threads;
  for (int i = 0; i < threads; ++i) {
    shared_.reactors.emplace_back([&wakeup = reactor_wakeups_.emplace_back()] { wakeup.Notify(); });
  }
  Config running = config;
  for (PoolConfig& pool : running.pools) pool.refill &= role != Role::kTool;
  Reconfigure(std::move(running));
  const auto run_control = [this, role](Engine& engine, const std::function<void()>& at_work) {
    Control control(engine, shared_, *resolver_, *journal_);
    while (!control.has_published() || (role != Role::kTool && control.is_surveying()))
      control.Step();
    at_work();
    while (control.Step()) {
    }
  };
  status = StartThread("control", control_wakeup_, run_control, control_);
  if (status.ok()) status = StartReactors(config, threads);
  if (!status.ok() || role == Role::kTool) return status;
  if (status = OpenAdmin(config, patience); !status.ok()) return status;
  if (status = OpenStatsPort(config); !status.ok()) return status;
  OfferHandover();

  LogInfo(fmt::format("carpool {} runs {} reactor{} on {}", kRelease, threads,
                      threads == 1 ? "" : "s", engine_name()));
  for (const auto& listener : listeners_) LogInfo("listening on " + listener->address().ToString());
  return absl::OkStatus();
}

absl::Status Process::OpenListeners(const Config& config, HandoverClient* successor) {
  for (const ListenerConfig& listener : config.listeners) {
    const int inherited = successor == nullptr ? -1 : successor->Take(listener.address);
    absl::StatusOr<std::unique_ptr<Listener>> opened =
        inherited >= 0 ? Listener::Inherit(inherited) : Listener::Open(listener.address);
    if (!opened.ok()) return opened.status();
    listeners_.push_back(*std::move(opened));
    if (listener.mode != 0 && chmod(listener.address.ToString().c_str(), listener.mode) != 0) {
      return absl::ErrnoToStatus(errno, "cannot set the mode of " + listener.address.ToString());
    }
  }
  return absl::OkStatus();
}

absl::Status Process::OpenStores(const Config& config, Duration patience) {
  journal_ = std::make_unique<Journal>();
  if (!config.state_dir.empty()) {
    absl::Status status =
        OnceFree(patience, [&] { return Take(OpenSqliteJournal(config.state_dir), journal_); });
    if (!status.ok()) return status;
  }
  const auto deliver = [this](Resolved answer) { shared_.control.Post(std::move(answer)); };
  return Take(MakeAresResolver(config.dns_server, deliver), resolver_);
}

absl::Status Process::OpenAdmin(const Config& config, Duration patience) {
  if (!config.admin) return absl::OkStatus();
  admin_ = std::make_unique<AdminPort>(
      [this] { return StatusSnapshot{shared_, table(), engine_name(), started_unix_}; });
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

void Process::OfferHandover() {
  std::vector<int> descriptors;
  descriptors.reserve(listeners_.size());
  for (const auto& listener : listeners_) descriptors.push_back(listener->descriptor());
  handover_ = std::make_unique<HandoverServer>(listeners_.front()->address(),
                                               std::move(descriptors), [this] {
                                                 LogInfo("another process has taken over");
                                                 for (const auto& listener : listeners_)
                                                   listener->set_owned(false);
                                                 replaced_ = true;
                                                 kill(getpid(), SIGTERM);
                                               });
}

std::string_view Process::engine_name() const {
  return engine_ == EngineKind::kEpoll || HasFallenBackToEpoll() ? "epoll" : "io_uring";
}

std::shared_ptr<const RoutingTable> Process::table() const {
  uint64_t version = 0;
  return shared_.table.Poll(version);
}

absl::Status Process::StartReactors(const Config& config, int threads) {
  const size_t max_clients = MaxClients(config, threads);
  Reactor::Options options{.max_clients = (max_clients + threads - 1) / threads,
                           .facts = {getpid(), started_unix_, max_clients}};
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
  handover_.reset();
  if (replaced_) {
    stats_port_.reset();
    admin_.reset();
  }
  if (admin_ != nullptr) admin_->NoteDraining();
  for (SharedState::ReactorSlot& reactor : shared_.reactors) reactor.mailbox.Post(Stop{});
  // New clients are refused, and do not wait in a queue that nobody will empty.
  for (const auto& listener : listeners_) listener->Refuse();
}

}  // namespace carpool
