// Faults of any kind, and at any moment.
#include <fmt/core.h>

#include "tests/simulation/run.h"

namespace carpool::simulation {

void Run::Storm() {
  layout_.terms.storm_begins = world_.nanos();
  for (SimClient& client : clients_) client.may_lose_connection = true;
  network_.datagram_loss_odds = world_.Pick({3, 20});
  network_.latency = world_.Pick({microseconds(100), microseconds(5000)});
  const auto span = world_.Pick<Duration>({milliseconds(300), seconds(2), seconds(15)});
  for (uint64_t faults = 1 + world_.Below(8); faults > 0; --faults) {
    const Duration begins = world_.UpTo(span);
    const Duration lasts =
        world_.UpTo(world_.Pick<Duration>({milliseconds(300), seconds(1), seconds(14)}));
    world_.After(begins + world_.UpTo(microseconds(1500)), [this, lasts] { Fault(lasts); });
    // What matters most happens as a fault begins, as it is noticed, and as it ends.
    for (const Duration moment : {Duration(), world_.UpTo(milliseconds(500)), lasts,
                                  lasts + world_.UpTo(milliseconds(300))})
      Cluster(begins + moment);
  }
  Traffic(span, 15);
  world_.RunFor(seconds(15));
  network_.datagram_loss_odds = 0;
  network_.latency = microseconds(100);
  world_.RunFor(kRecovery);
  // A refill can overflow the owed deletes once more, before a proxy has seen the restart.
  for (int i = 0; i < 2 && !stranded_.empty(); ++i) RestartStrandedServers();
  AwaitSafety();
  layout_.terms.storm_ends = world_.nanos();
  for (SimClient& client : clients_) client.may_lose_connection = false;
}

// So briefly that fills are still on their way, in a pool with another server to remember them.
void Run::RestartDuringLeases() {
  const Config config = layout_.Draw(world_);
  if (layout_.refuses_flush ||
      std::ranges::any_of(config.listeners[0].routes, [&](const RouteConfig& it) {
        return config.pools[config.PoolIndex(it.pool)].servers.size() < 2;
      }))
    return;
  const auto server = static_cast<int>(world_.Below(layout_.servers));
  Trace(fmt::format("FAULT server {} restarts", kFirstServer + server));
  layout_.terms.storm_begins = world_.nanos();
  layout_.terms.only_restarts = true;
  for (SimClient& client : clients_) client.longest_fetch = seconds(2);
  Traffic(milliseconds(20), 5);
  servers_[server].reset();
  world_.After(world_.UpTo(world_.Pick<Duration>({milliseconds(1), seconds(1)})),
               [this, server] { StartServer(server); });
  Traffic(milliseconds(20), 3);
  Traffic(seconds(3), 6);
  AwaitSafety();
  layout_.terms.storm_ends = world_.nanos();
}

void Run::Fault(Duration span) {
  const auto server = static_cast<int>(world_.Below(layout_.servers));
  const auto proxy = static_cast<int>(world_.Below(layout_.proxies));
  const auto say = [&](std::string_view what) {
    Trace(fmt::format("FAULT {}; server {}, proxy {}, {} ns", what, kFirstServer + server,
                      1 + proxy, span.count()));
  };
  switch (world_.Below(10)) {
    case 0:
      say("the server restarts");
      if (!servers_[server]) return;
      servers_[server].reset();
      return world_.After(span, [this, server] { StartServer(server); });
    case 1:
      say("the server freezes");
      if (servers_[server]) servers_[server]->thread().Freeze(span);
      return;
    case 2:
    case 3: say("partition"); return network_.Partition(1 + proxy, kFirstServer + server, span);
    case 4: say("a connection breaks"); return network_.BreakSomeConnection();
    case 5: say("a connection stalls"); return network_.StallSomeConnection(span);
    case 6:
      say("reload");
      if (layout_.resizable()) layout_.Resize(world_);
      if (proxies_[proxy]) proxies_[proxy]->Reload(layout_.Draw(world_));
      return;
    case 7:
      say("the proxy crashes");
      if (!proxies_[proxy]) return;
      proxies_[proxy].reset();
      // A new process does not know where ejections have put keys, until eject_ttl has passed.
      return world_.After(span / 10 + seconds(layout_.ejects ? 12 : 0),
                          [this, proxy] { StartProxy(proxy); });
    case 8:
      say("a thread of the proxy is descheduled");
      if (proxies_[proxy]) proxies_[proxy]->FreezeSomeThread(span / 20);
      return;
    default: say("a client hangs up"); return clients_[world_.Below(clients_.size())].HangUp();
  }
}

}  // namespace carpool::simulation
