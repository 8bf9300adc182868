#include "proxy/process.h"

#include <fmt/core.h>
#include <pthread.h>
#include <unistd.h>

#include <algorithm>
#include <ctime>
#include <future>
#include <utility>

#include "proxy/control/ares_resolver.h"
#include "proxy/control/control.h"
#include "proxy/control/sqlite_journal.h"
#include "proxy/core/version.h"
#include "proxy/io/log.h"
#include "proxy/io/machine.h"
#include "proxy/io/uring_engine.h"
#include "proxy/reactor/reactor.h"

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

}  // namespace

Process::~Process() {
  Drain();
  for (std::thread& reactor : reactors_) reactor.join();
  // Last, so that it records the debts of the requests that were cut short.
  board_.control.Post(Stop{});
  if (control_.joinable()) control_.join();
}

absl::Status Process::Start(const Config& config) {
  if (absl::Status status = Prepare(config); !status.ok()) return status;
  const int threads = config.threads == 0 ? UsableCores() : config.threads;
  for (int i = 0; i < threads; ++i) {
    board_.reactors.emplace_back([&bell = reactor_bells_.emplace_back()] { bell.Ring(); });
  }
  Reconfigure(config);
  const auto run_control = [this](Engine& engine, const std::function<void()>& at_work) {
    Control control(engine, board_, *resolver_, *journal_);
    while (!control.has_published()) control.Step();
    at_work();
    while (control.Step()) {
    }
  };
  absl::Status status = StartThread("control", control_bell_, run_control, control_);
  if (status.ok()) status = StartReactors(config, threads);
  if (!status.ok() || listeners_.empty()) return status;
  LogInfo(fmt::format("carpool {} runs {} reactor{} on io_uring", kRelease, threads,
                      threads == 1 ? "" : "s"));
  for (const auto& listener : listeners_) LogInfo("listening on " + listener->address().ToString());
  return absl::OkStatus();
}

absl::Status Process::Prepare(const Config& config) {
  for (const ListenerConfig& listener : config.listeners) {
    if (listener.address.size() == 0) continue;
    absl::StatusOr<std::unique_ptr<Listener>> opened = Listener::Open(listener.address);
    if (!opened.ok()) return opened.status();
    listeners_.push_back(*std::move(opened));
  }
  if (config.state_dir.empty()) {
    journal_ = std::make_unique<Journal>();
  } else if (absl::Status status = Take(OpenSqliteJournal(config.state_dir), journal_);
             !status.ok()) {
    return status;
  }
  const auto deliver = [this](Resolved answer) { board_.control.Post(std::move(answer)); };
  return Take(MakeAresResolver(config.dns_server, deliver), resolver_);
}

absl::Status Process::StartReactors(const Config& config, int threads) {
  const size_t max_clients = MaxClients(config, threads);
  Reactor::Options options{.max_clients = (max_clients + threads - 1) / threads,
                           .facts = {getpid(), std::time(nullptr), max_clients}};
  for (const auto& listener : listeners_) options.listeners.push_back(listener->descriptor());
  const std::vector<int> cores = AllowedCores();

  for (; options.index < board_.reactors.size(); ++options.index) {
    const int core = config.pin ? cores[options.index % cores.size()] : -1;
    const auto run = [this, options, core](Engine& engine, const std::function<void()>& at_work) {
      if (core >= 0) PinThisThread(core);
      Reactor reactor(engine, board_, options);
      ++running_reactors_;
      at_work();
      while (reactor.Step()) {
      }
      --running_reactors_;
    };
    absl::Status status = StartThread(fmt::format("reactor-{}", options.index),
                                      reactor_bells_[options.index], run, reactors_.emplace_back());
    if (!status.ok()) return status;
  }
  return absl::OkStatus();
}

absl::Status Process::StartThread(const std::string& name, const Doorbell& doorbell, Work work,
                                  std::thread& thread) {
  std::promise<absl::Status> started;
  std::future<absl::Status> outcome = started.get_future();
  thread = std::thread(
      [name, &doorbell, work = std::move(work), started = std::move(started)]() mutable {
        pthread_setname_np(pthread_self(), name.c_str());
        const absl::StatusOr<std::unique_ptr<Engine>> engine = MakeUringEngine(doorbell);
        if (!engine.ok()) return started.set_value(engine.status());
        work(**engine, [&] { started.set_value(absl::OkStatus()); });
      });
  return outcome.get();
}

void Process::Reconfigure(Config config) {
  board_.control.Post(std::make_shared<const Config>(std::move(config)));
}

void Process::Drain() {
  for (Switchboard::Desk& reactor : board_.reactors) reactor.mailbox.Post(Stop{});
  // New clients are refused, and do not wait in a queue that nobody will empty.
  for (const auto& listener : listeners_) listener->Refuse();
}

}  // namespace carpool
