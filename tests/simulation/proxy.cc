#include "tests/simulation/proxy.h"

namespace carpool::simulation {

Proxy::Proxy(Network& network, int host, const Config& config, Disk& disk)
    : network_(network), journal_(std::make_shared<DiskJournal>(disk)) {
  const std::string name = "proxy " + std::to_string(host);
  threads_.emplace_back(network, host, name + " control");
  for (int i = 0; i < config.threads; ++i) {
    Thread& thread = threads_.emplace_back(network, host, name + " reactor " + std::to_string(i));
    shared_.reactors.emplace_back([&thread] { thread.Notify(); });
  }
  Control& control = control_.emplace(threads_.front(), shared_, resolver_, journal_);
  threads_.front().set_step([&control] { control.Step(); });
  Reload(config);
  while (!control.has_published()) control.Step();
  for (size_t i = 0; i < shared_.reactors.size(); ++i) {
    Reactor& reactor = reactors_.emplace_back(
        threads_[i + 1], shared_,
        Reactor::Options{.index = i, .listeners = {host}, .max_clients = 100});
    threads_[i + 1].set_step([&reactor] { reactor.Step(); });
  }
}

// The reactors tidy up as they go, but the control thread is never stepped to hear of it.
Proxy::~Proxy() { network_.ResetUnclaimed(threads_.front().host()); }

void Proxy::Freeze(Duration span) {
  for (Thread& thread : threads_) thread.Freeze(span);
}

void Proxy::FreezeSomeThread(Duration span) {
  threads_[network_.world().Below(threads_.size())].Freeze(span);
}

std::string Proxy::Activity() const {
  uint64_t version = 0;
  const std::shared_ptr<const RoutingTable> table = shared_.table.Poll(version);
  for (const PoolStatus& pool : table->pools) {
    if (!pool.activity.empty()) return pool.activity;
  }
  return "";
}

std::string Proxy::BusyGauge() const {
  for (const SharedState::ReactorSlot& reactor : shared_.reactors) {
    for (const Counter gauge : {Counter::kCurrConnections, Counter::kCurrRequests}) {
      if (reactor.counters.Get(gauge) != 0)
        return std::string(AllCounters()[static_cast<size_t>(gauge)].stat);
    }
  }
  uint64_t version = 0;
  const std::shared_ptr<const RoutingTable> table = shared_.table.Poll(version);
  for (size_t i = 0; i < table->servers.size(); ++i) {
    const Topology::Server& server = table->topology->servers[i];
    const ServerStatus& status = table->servers[i];
    if (!status.up || status.owed_keys != 0 || status.in_doubt != nullptr)
      return "the health or debt of " + server.id;
    for (const ServerCounter gauge : {ServerCounter::kOpenRequests, ServerCounter::kKeysInFlight}) {
      if (Sum(*server.counters, gauge) != 0) return "the queue of " + server.id;
    }
  }
  return "";
}

Journal::Contents Proxy::DiskJournal::Load() {
  Contents contents;
  for (const auto& [debt, entry] : disk_.entries) contents.entries.push_back(entry);
  return contents;
}

bool Proxy::DiskJournal::Commit() {
  if (disk_.entries != draft_) disk_.entries = draft_;
  return true;
}

}  // namespace carpool::simulation
