#include "proxy/reactor/reactor.h"

#include <utility>
#include <variant>

namespace carpool {
namespace {

constexpr Duration kSweepInterval = std::chrono::milliseconds(100);

}  // namespace

Reactor::Reactor(Engine& engine, Switchboard& board, const Options& options)
    : board_(board),
      options_(options),
      workshop_(engine, board, options.index),
      next_reactor_(options.index),
      sweep_timer_(workshop_.loop, [this] { Sweep(); }),
      drain_timer_(workshop_.loop, [] {}) {
  AdoptTable();
  workshop_.linger = Linger(workshop_.config->linger);
  lobby_.longest_hold = workshop_.config->longest_hold();
  lobby_.dismiss = [this](uint64_t id) {
    clients_.erase(id);
    workshop_.counters.Set(Counter::kCurrConnections, clients_.size());
  };
  lobby_.leave = [this](uint64_t id) { return books_.leases.Leave(id); };
  lobby_.report = [this](std::string_view topic) {
    return Report(topic, board_, *table_, options_.facts, workshop_.loop.engine().UnixSeconds());
  };
  for (size_t i = 0; i < options.listeners.size(); ++i) {
    engine.Listen(options.listeners[i], [this, i](int descriptor) { Deal({descriptor, i}); });
  }
}

// Every operation is finished, so that no job is left suspended and every debt is reported.
Reactor::~Reactor() {
  workshop_.loop.engine().StopListening();
  for (auto& [id, client] : clients_) client.Disconnect();
  upstreams_.FailAll();
  while (!clients_.empty()) {
    books_.debtors.ReleaseAll();
    books_.waiting_room.WakeAll();
    workshop_.loop.RunTasks();
  }
}

bool Reactor::Step() {
  Loop& loop = workshop_.loop;
  loop.Wait(plan_.completions, plan_.completions > 1 ? plan_.limit : Duration::max());

  // The table is read after the mail and the requests have arrived, and before either is handled.
  // So it is at least as new as any receipt, and as any write acknowledged before a get came in.
  const std::vector<ReactorMessage> mail = board_.reactors[options_.index].mailbox.TakeAll();
  AdoptTable();
  for (const ReactorMessage& message : mail) {
    std::visit([this](const auto& content) { Handle(content); }, message);
  }
  const int completions = loop.Run();

  memory_guard_.Review();
  plan_ = workshop_.linger.Next(completions,
                                std::exchange(lobby_.peak_busy_clients, lobby_.busy_clients),
                                workshop_.operations.in_use());
  workshop_.counters.Set(Counter::kCurrRequests, workshop_.operations.in_use());
  return !draining_ || (!clients_.empty() && drain_timer_.armed());
}

void Reactor::AdoptTable() {
  std::shared_ptr<const Table> table = board_.table.Poll(table_version_);
  if (table == nullptr) return;
  if (table_ == nullptr || table->topology != table_->topology) {
    trees_.push_back(std::make_unique<RouteTree>(workshop_, upstreams_, books_, table->topology));
    upstreams_.Index(*table->topology);
    lobby_.routes = trees_.back().get();
    workshop_.config = &table->topology->config;
    if (!sweep_timer_.armed()) sweep_timer_.ArmAfter(kSweepInterval);
  }
  table_ = std::move(table);
  trees_.back()->SetShares(*table_);
  upstreams_.Update(*table_);
}

// Frees what the last reloads have replaced.
void Reactor::Sweep() {
  std::erase_if(trees_, [this](const std::unique_ptr<RouteTree>& tree) {
    return tree.get() != lobby_.routes && tree->operations == 0;
  });
  if (upstreams_.Prune() || trees_.size() > 1) sweep_timer_.ArmAfter(kSweepInterval);
}

// The kernel favours one acceptor, so whichever it wakes deals the connections round.
void Reactor::Deal(const Accepted& accepted) {
  const size_t reactor = next_reactor_++ % board_.reactors.size();
  if (reactor == options_.index) return Handle(accepted);
  board_.reactors[reactor].mailbox.Post(accepted);
}

void Reactor::Handle(const Accepted& accepted) {
  Counters& counters = workshop_.counters;
  if (clients_.size() >= options_.max_clients) {
    counters.Add(Counter::kRejectedConnections);
    return workshop_.loop.engine().Refuse(accepted.descriptor,
                                          "ERROR Too many open connections\r\n");
  }
  const uint64_t id = workshop_.NewId();
  Client& client = clients_.try_emplace(id, lobby_, id, accepted).first->second;
  if (draining_) client.Drain();
  counters.Add(Counter::kTotalConnections);
  counters.Set(Counter::kCurrConnections, clients_.size());
}

void Reactor::Handle(const Receipt& receipt) { books_.debtors.OnReceipt(receipt.number); }

void Reactor::Handle(const Stop& /*stop*/) {
  // Told twice, it stops at once.
  drain_timer_.ArmAfter(std::exchange(draining_, true) ? Duration()
                                                       : workshop_.config->drain_timeout);
  workshop_.loop.engine().StopListening();
  for (auto& [id, client] : clients_) client.Drain();
}

}  // namespace carpool
