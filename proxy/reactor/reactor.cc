#include "proxy/reactor/reactor.h"

#include <fmt/core.h>

#include <utility>
#include <variant>

namespace carpool {
namespace {

constexpr Duration kSweepInterval = std::chrono::milliseconds(100);
constexpr Duration kLongestHold = std::chrono::seconds(5);

}  // namespace

Reactor::Reactor(Engine& engine, SharedState& shared, const Options& options)
    : shared_(shared),
      options_(options),
      context_(engine, shared, options.index),
      next_reactor_(options.index),
      sweep_timer_(context_.loop, [this] { Sweep(); }),
      drain_timer_(context_.loop, [] {}) {
  AdoptTable();
  context_.linger = Linger(context_.config->linger);
  context_.busy_poll = BusyPoll(options.busy_poll);
  client_context_.longest_hold = context_.config->longest_hold();
  client_context_.dismiss = [this](uint64_t id) {
    clients_.erase(id);
    context_.counters.Set(Counter::kCurrConnections, clients_.size());
  };
  client_context_.leave = [this](uint64_t id) { return route_state_.fills.Leave(id); };
  client_context_.report = [this](std::string_view topic) {
    return Report(topic, shared_, *table_, options_.facts, context_.loop.engine().UnixSeconds());
  };
  for (size_t i = 0; i < options.listeners.size(); ++i) {
    engine.Listen(options.listeners[i], [this, i](int descriptor) { Distribute({descriptor, i}); });
  }
}

// Every operation is finished, so that no job is left suspended and every owed delete is reported.
Reactor::~Reactor() {
  context_.loop.engine().StopListening();
  if (!clients_.empty())
    context_.control.Post(Warning{
        fmt::format("connections cut off in the middle of a request: {}", clients_.size())});
  for (auto& [id, client] : clients_) client.Disconnect();
  upstreams_.FailAll();
  while (busy()) {
    route_state_.unconfirmed.ReleaseAll();
    route_state_.sleepers.Wake(Instant::max());
    context_.loop.RunTasks();
  }
}

bool Reactor::Step() {
  Loop& loop = context_.loop;
  loop.Wait(plan_.completions, plan_.limit);

  // The table is read after the mail and the requests have arrived, and before either is handled.
  // So it is at least as new as any ack, and as any write acknowledged before a get came in.
  const std::vector<ReactorMessage> mail = shared_.reactors[options_.index].mailbox.TakeAll();
  // The control thread ends a validity before it publishes, and extends it afterwards.
  const Instant valid_until = shared_.table_valid_until;
  AdoptTable();
  ReviewHold(std::min(valid_until, shared_.table_valid_until.load()));
  for (const ReactorMessage& message : mail) {
    std::visit([this](const auto& content) { Handle(content); }, message);
  }
  const int completions = loop.Run();

  memory_guard_.Review();
  plan_ = PlanWait(completions);
  context_.counters.Set(Counter::kCurrRequests, context_.operations.in_use());
  if (!draining_) return true;
  return !loop.engine().FinishListening() || (busy() && drain_timer_.armed());
}

Linger::Plan Reactor::PlanWait(int completions) {
  BusyPoll& poll = context_.busy_poll;
  // To the linger, a run of polls is one turn.
  if (completions == 0 && plan_.completions == 1 && poll.active()) {
    poll.OnNothing(context_.loop.now());
  } else {
    const int clients = std::exchange(context_.peak_busy_clients, context_.busy_clients);
    const size_t open_keys = context_.operations.in_use();
    if (completions > 0) poll.OnWork(clients, open_keys);
    const Linger::Plan linger =
        context_.linger.Next(completions, clients, open_keys, context_.awaited_connections);
    if (linger.completions > 1) return linger;
  }
  return {.limit = poll.active() ? Duration() : Duration::max()};
}

// The control thread has a deadline of its own. The timer is in case that thread is stuck.
void Reactor::ReviewHold(Instant valid_until) {
  if (context_.loop.now() <= valid_until) return EndHold();
  if (std::exchange(held_after_, valid_until) == valid_until) return;
  client_context_.on_hold = true;
  hold_timer_.ArmAfter(kLongestHold);
}

void Reactor::EndHold() {
  if (!std::exchange(client_context_.on_hold, false)) return;
  hold_timer_.Cancel();
  for (auto& [id, client] : clients_) client.OnHoldEnded();
}

void Reactor::AdoptTable() {
  std::shared_ptr<const RoutingTable> table = shared_.table.Poll(table_version_);
  if (table == nullptr) return;
  if (table_ == nullptr || table->topology != table_->topology) {
    context_.config = &table->topology->config;
    trees_.push_back(
        std::make_unique<RouteTree>(context_, upstreams_, route_state_, table->topology));
    upstreams_.Index(*table->topology);
    client_context_.routes = trees_.back().get();
    client_context_.routes_since = context_.loop.now();
    client_context_.sampler.Enable(context_.config->samples_requests(), shared_.reactors.size());
    if (!sweep_timer_.armed()) sweep_timer_.ArmAfter(kSweepInterval);
  }
  table_ = std::move(table);
  trees_.back()->Observe(*table_);
  upstreams_.Update(*table_);
}

// Frees what the last reloads have replaced.
void Reactor::Sweep() {
  std::erase_if(trees_, [this](const std::unique_ptr<RouteTree>& tree) {
    return tree.get() != client_context_.routes && tree->operations == 0;
  });
  shared_.reactors[options_.index].generation = trees_.front()->generation();
  if (upstreams_.Prune() || trees_.size() > 1) sweep_timer_.ArmAfter(kSweepInterval);
}

// The kernel favours one acceptor, so whichever it wakes distributes the connections.
void Reactor::Distribute(const Accepted& accepted) {
  const size_t reactor = next_reactor_++ % shared_.reactors.size();
  if (reactor == options_.index || draining_) return Handle(accepted);
  shared_.reactors[reactor].mailbox.Post(accepted);
}

void Reactor::Handle(const Accepted& accepted) {
  Counters& counters = context_.counters;
  if (hand_over_) return hand_over_(accepted);
  if (clients_.size() >= options_.max_clients && accepted.state == nullptr) {
    context_.Warn(
        refused_at_,
        fmt::format("new clients are refused, at the limit of {} connections (max_connections)",
                    options_.facts.max_connections));
    counters.Add(Counter::kRejectedConnections);
    return context_.loop.engine().Refuse(accepted.descriptor,
                                         "ERROR Too many open connections\r\n");
  }
  const uint64_t id = context_.NewId();
  Client& client = clients_.try_emplace(id, client_context_, id, accepted).first->second;
  if (accepted.state != nullptr) route_state_.fills.Import(id, accepted.state->misses);
  if (draining_) client.Drain();
  counters.Add(Counter::kTotalConnections);
  counters.Set(Counter::kCurrConnections, clients_.size());
}

void Reactor::Handle(const OwedDeleteAck& ack) { route_state_.unconfirmed.OnAck(ack.number); }

void Reactor::Handle(const Stop& stop) {
  // Told twice, it stops at once.
  drain_timer_.ArmAfter(std::exchange(draining_, true) ? Duration()
                                                       : context_.config->drain_timeout);
  hand_over_ = stop.hand_over;
  if (hand_over_) {
    client_context_.hand_over = [this](uint64_t id, int descriptor, size_t listener,
                                       ClientState state) {
      state.misses = route_state_.fills.Export(id);
      hand_over_({descriptor, listener, std::make_shared<const ClientState>(std::move(state))});
    };
  }
  for (auto& [id, client] : clients_) client.Drain();
}

}  // namespace carpool
