#include "tests/simulation/simulation.h"

#include <fmt/core.h>

#include <array>
#include <deque>
#include <memory>
#include <set>

#include "proxy/runtime/log.h"
#include "tests/simulation/hostile_client.h"
#include "tests/simulation/layout.h"
#include "tests/simulation/proxy.h"
#include "tests/simulation/server.h"
#include "tests/simulation/sim_client.h"

namespace carpool::simulation {
namespace {

// The longest fault, the longest hold-off, a doubt, and a gutter's TTL, with room to spare.
constexpr Duration kRecovery = seconds(90);

class Run {
 public:
  Run(uint64_t seed, bool trace) : world_(seed) {
    if (trace) {
      world_.trace = [this](const std::string& line) {
        fmt::print("{} {}\n", world_.nanos(), AsText(line));
      };
    }
    RedirectLog([this, crowds = seed % 2 == 1](std::string_view line) {
      Trace(std::string(line));
      for (int server = kFirstServer; server < kFirstServer + layout_.servers; ++server) {
        if (!line.starts_with(fmt::format("server 10.0.0.1:{} ", server))) continue;
        if (line.find("Restart it empty") != std::string_view::npos)
          stranded_.insert(server - kFirstServer);
        if (crowds && !operator_at_work_ && layout_.terms.storm_ends == history::kNever &&
            line.ends_with(" is up"))
          Crowd(server);
      }
    });
  }
  Run(const Run&) = delete;
  Run& operator=(const Run&) = delete;
  ~Run() { RedirectLog(nullptr); }

  Verdict Go() {
    Build();
    Traffic(milliseconds(20), 10);
    if (layout_.routine) {
      RoutineEvents();
    } else if (!layout_.looks_aside && !world_.OneIn(8)) {
      Storm();
    }
    for (SimClient& client : clients_) client.Survey();
    Traffic(milliseconds(20), 10);
    Close();

    layout_.terms.longest_wait = Duration(seconds(60)).count();
    if (const auto breach = history::Check(recorder_.events(), layout_.terms)) world_.Fail(*breach);
    Verdict verdict{world_.failure, recorder_.events().size()};
    for (const history::Event& event : recorder_.events())
      verdict.digest = CombineHashes(verdict.digest, event.done + event.value.size());
    return verdict;
  }

 private:
  void Trace(const std::string& line) const {
    if (world_.trace) world_.trace(line);
  }

  void Build() {
    for (int i = 0; i < layout_.servers; ++i) StartServer(i);
    for (int i = 0; i < layout_.proxies; ++i) StartProxy(i);
    for (uint32_t i = 0, count = 2 + world_.Below(4); i < count; ++i) {
      clients_.emplace_back(network_, recorder_, 1 + i % layout_.proxies, i + 1).looks_aside =
          layout_.looks_aside;
    }
    clients_.front().flushes =
        !layout_.routine && !layout_.broadcasts && !layout_.refuses_flush && world_.OneIn(4);
    Model::Session session;
    for (uint32_t key = 0; layout_.broadcasts && key < recorder_.keys(); ++key) {
      servers_.back()->model().Feed(session,
                                    "set " + HistoryRecorder::KeyName(key) + " 0 0 0\r\n\r\n", 0);
    }
    // A real proxy takes no client until it has surveyed its servers.
    world_.RunFor(milliseconds(20));
  }

  void StartServer(int index) {
    const simulation::Build build = layout_.DrawBuild(world_, index);
    Trace(fmt::format("server {} is 1.6.{}{}{}", kFirstServer + index, build.patch,
                      build.has_cas ? "" : " -C", build.flushes ? "" : " -F"));
    servers_[index] = std::make_unique<Server>(network_, kFirstServer + index, build);
  }

  // What the log tells an operator to do.
  void RestartStrandedServers() {
    // A crowd could overflow the owed deletes again after every restart.
    operator_at_work_ = true;
    for (const int server : stranded_) {
      const simulation::Build build = servers_[server]->model().build();
      servers_[server].reset();
      servers_[server] = std::make_unique<Server>(network_, kFirstServer + server, build);
    }
    world_.RunFor(kRecovery);
    std::erase_if(stranded_, [this](int server) {
      return std::ranges::none_of(proxies_, [&](const std::unique_ptr<Proxy>& proxy) {
        const std::string id = fmt::format("10.0.0.1:{}", kFirstServer + server);
        return proxy && (proxy->Activity().ends_with(id + " is down") ||
                         proxy->Activity().find("to reach " + id) != std::string::npos);
      });
    });
  }

  void StartProxy(int index) {
    proxies_[index] =
        std::make_unique<Proxy>(network_, 1 + index, layout_.Draw(world_), disks_[index]);
  }

  // Clients act in clusters, so that their commands race.
  void Traffic(Duration span, int clusters, Duration rest = milliseconds(200)) {
    for (int i = 0; i < clusters; ++i) Cluster(world_.UpTo(span));
    world_.RunFor(span + rest);
  }

  void Cluster(Duration delay) {
    for (int i = 0; i < 3; ++i) {
      SimClient& client = clients_[world_.Below(clients_.size())];
      world_.After(delay + world_.UpTo(microseconds(1000)), [&client] { client.Act(); });
    }
    if (world_.OneIn(6)) world_.After(delay, [this] { hostile_client_.Act(); });
  }

  // Clients reach a server as it returns, ahead of whatever the proxy has yet to tell it.
  void Crowd(int server) {
    const auto span = world_.Pick<Duration>({microseconds(200), milliseconds(20)});
    network_.StallConnectionsTo(server, span);
    for (SimClient& client : clients_) world_.After(world_.UpTo(span), [&client] { client.Act(); });
  }

  // Each begins when every proxy says that the last is over.
  void RoutineEvents() {
    layout_.terms.only_restarts = true;
    const bool counts = world_.OneIn(2);
    layout_.drains = layout_.resizable() && world_.OneIn(2);
    for (SimClient& client : clients_) client.counts = counts;
    AwaitSafety();
    for (uint64_t events = 1 + world_.Below(4); events > 0; --events) {
      const bool resizes = layout_.resizable() && (!layout_.replicated || world_.OneIn(3));
      const Duration lasts =
          world_.UpTo(world_.Pick<Duration>({milliseconds(5), milliseconds(300), seconds(3)}));
      for (const Duration moment : {Duration(), world_.UpTo(milliseconds(500)), lasts,
                                    lasts + world_.UpTo(milliseconds(300))})
        Cluster(moment);
      world_.RunFor(world_.UpTo(microseconds(1500)));
      resizes ? Resize(lasts) : FailOneServer(lasts);
      Traffic(resizes ? 4 * Layout::kMigrationDelay : lasts, resizes ? 8 : 2);
      if (resizes) Traffic(6 * Layout::kMigrationDelay, 4);
      AwaitSafety();
      for (SimClient& client : clients_) client.shard_is_out = false;
    }
    if (layout_.terms.storm_begins != history::kNever) layout_.terms.storm_ends = world_.nanos();
  }

  void FailOneServer(Duration span) {
    const auto server = static_cast<int>(world_.Below(layout_.servers));
    const bool restarts = layout_.replicated && !world_.OneIn(3);
    Trace(fmt::format("FAULT server {} {} for {} ns", kFirstServer + server,
                      restarts ? "restarts" : "freezes", span.count()));
    layout_.terms.storm_begins = std::min(layout_.terms.storm_begins, world_.nanos());
    layout_.terms.only_restarts &= restarts;
    layout_.terms.server_faults.push_back(world_.nanos());
    for (SimClient& client : clients_) client.shard_is_out = !layout_.replicated;
    if (!restarts) return servers_[server]->thread().Freeze(span);
    servers_[server].reset();
    world_.After(span, [this, server] { StartServer(server); });
  }

  // Something else may happen meanwhile, and last for `span`.
  void Resize(Duration span) {
    const uint64_t event = world_.Below(6);
    if (event == 5 && layout_.drains && layout_.proxies > 1) return ResizeWithoutOneProxy();
    if (event == 0 && layout_.drains) return ResizeByRollingRestart();
    // The others wait for one that is later than the delay, as long as it reaches the servers.
    const Duration lag = world_.UpTo((event < 2 ? 4 : 1) * Layout::kMigrationDelay);
    // A proxy that restarts may not know of an addition that is being undone, and refuses its keys.
    ResizeByReload(/*undoes=*/(event < 3 || layout_.drains) && world_.OneIn(3), lag,
                   /*may_change_kind=*/event < 2);
    if (event < 2) return;
    const Duration begins = world_.UpTo(4 * Layout::kMigrationDelay);
    for (const Duration moment : {begins, begins + world_.UpTo(milliseconds(500)), begins + span})
      Cluster(moment);
    Traffic(begins, 4, /*rest=*/world_.UpTo(microseconds(1500)));
    // The keys of a shard that is out for longer are given up.
    if (event == 2) return FailOneServer(layout_.replicated ? span : span / 3);
    RestartProxy(static_cast<int>(world_.Below(layout_.proxies)),
                 /*forgets=*/layout_.drains && world_.OneIn(2));
  }

  void ResizeByRollingRestart() {
    Trace("RESIZE");
    layout_.Resize(world_);
    for (int i = 0; i < layout_.proxies; ++i) {
      RestartProxy(i, /*forgets=*/true);
      Traffic(world_.UpTo(3 * Layout::kMigrationDelay), 3);
    }
  }

  // One proxy is frozen, or off, from some time before or during the change.
  void ResizeWithoutOneProxy() {
    const auto absent = static_cast<int>(world_.Below(layout_.proxies));
    const bool hears_first = world_.OneIn(2);
    if (hears_first) {
      ResizeByReload(/*undoes=*/false, /*lag=*/{}, /*may_change_kind=*/true);
      Traffic(world_.UpTo(5 * Layout::kMigrationDelay), 3);
    }
    PauseClientsOf(absent);
    const bool stops = world_.OneIn(2);
    const Duration span = world_.UpTo(12 * Layout::kMigrationDelay);
    Trace(fmt::format("FAULT proxy {} is {} for {} ns", 1 + absent, stops ? "off" : "frozen",
                      span.count()));
    stops ? proxies_[absent].reset() : proxies_[absent]->Freeze(span);
    if (!hears_first || world_.OneIn(2))
      ResizeByReload(/*undoes=*/false, /*lag=*/{}, /*may_change_kind=*/true);
    // Until its next heartbeat, one that thaws goes by its old list.
    Traffic(span, 6, /*rest=*/seconds(stops ? 0 : 1));
    if (stops) StartProxy(absent);
    ResumeClientsOf(absent);
  }

  void Await(const std::function<bool()>& condition) {
    for (int i = 0; i < 10'000 && !condition(); ++i) world_.RunFor(milliseconds(1));
  }

  // Returns when they have their answers.
  void PauseClientsOf(int proxy) {
    for (size_t i = proxy; i < clients_.size(); i += layout_.proxies) {
      clients_[i].paused = true;
      Await([&] { return !clients_[i].waiting(); });
      clients_[i].HangUp();
    }
  }

  void ResumeClientsOf(int proxy) {
    Await([&] { return !proxies_[proxy]->is_starting(); });
    for (SimClient& client : clients_) client.paused = false;
  }

  // It is killed whatever it is copying.
  void RestartProxy(int index, bool forgets) {
    PauseClientsOf(index);
    Trace(fmt::format("FAULT proxy {} restarts {} state", 1 + index, forgets ? "without" : "with"));
    proxies_[index].reset();
    if (forgets) disks_[index].memberships.clear();
    StartProxy(index);
    ResumeClientsOf(index);
  }

  void ResizeByReload(bool undoes, Duration lag, bool may_change_kind) {
    const auto announce = [this, lag] {
      Trace("RESIZE");
      for (int i = 0; i < layout_.proxies; ++i)
        world_.After(i * lag, [this, i, config = layout_.Draw(world_)] {
          if (proxies_[i]) proxies_[i]->Reload(config);
        });
    };
    const bool changes_kind = may_change_kind && layout_.may_change_kind() && world_.OneIn(3);
    std::optional<size_t> server;
    changes_kind ? layout_.ChangeKind() : void(server = layout_.Resize(world_));
    announce();
    if (!undoes) return;
    world_.After(milliseconds(100) + world_.UpTo(2 * Layout::kMigrationDelay),
                 [this, server, announce] {
                   server ? void(layout_.Resize(world_, server)) : layout_.ChangeKind();
                   announce();
                 });
  }

  // As `carpool wait` does.
  void AwaitSafety() {
    std::string activity;
    for (int waited = 0, calm = 0; calm < 7; ++waited) {
      world_.RunFor(seconds(1));
      ++calm;
      for (const std::unique_ptr<Proxy>& proxy : proxies_) {
        if (!proxy || proxy->Activity().empty()) continue;
        activity = proxy->Activity();
        calm = 0;
      }
      if (waited % 100 == 99 && !stranded_.empty()) RestartStrandedServers();
      if (waited > 1500) return world_.Fail("it is never safe: " + activity);
    }
  }

  void Storm() {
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

  void Fault(Duration span) {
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

  void Close() {
    world_.RunFor(seconds(5));
    for (SimClient& client : clients_) {
      if (client.waiting()) world_.Fail("promise 3: a request was never answered");
      client.HangUp();
    }
    hostile_client_.HangUp();
    world_.RunFor(seconds(15));
    for (const std::unique_ptr<Proxy>& proxy : proxies_) {
      // A copy that a tombstone holds up is tried again now and then, for a few milliseconds.
      for (int i = 0; i < 20 && proxy && !proxy->BusyGauge().empty(); ++i)
        world_.RunFor(milliseconds(10));
      if (proxy && !proxy->BusyGauge().empty())
        world_.Fail("not back at rest: " + proxy->BusyGauge());
    }
    for (const history::Event& event : recorder_.events()) {
      const bool deleted =
          layout_.broadcasts && event.verb == history::Verb::kDelete && event.answered();
      if (deleted && servers_.back()->model().Has(HistoryRecorder::KeyName(event.key)))
        world_.Fail("a broadcast was lost: " + Spell(event));
    }
  }

  World world_;
  Network network_{world_};
  Layout layout_{world_};
  HistoryRecorder recorder_{world_.Pick<uint32_t>({3, 6, 12})};
  std::vector<std::unique_ptr<Server>> servers_{static_cast<size_t>(layout_.servers)};
  std::set<int> stranded_;  // owed a flush that they refuse
  bool operator_at_work_ = false;
  std::array<Disk, 2> disks_;
  std::array<std::unique_ptr<Proxy>, 2> proxies_;
  std::deque<SimClient> clients_;
  HostileClient hostile_client_{network_, 1};
};

}  // namespace

std::string DescribeLayout(uint64_t seed) {
  World world(seed);
  const Layout layout(world);
  return layout.kind + (layout.terms.leases ? ", leases" : "") +
         (layout.looks_aside ? " by key" : "") + (layout.proxies > 1 ? ", two proxies" : "");
}

Verdict Simulate(uint64_t seed, bool trace) {
  Verdict verdict = Run(seed, trace).Go();
  if (verdict.failure.empty() && Block::BytesInUse() != 0)
    verdict.failure = "not back at rest: buffers";
  return verdict;
}

}  // namespace carpool::simulation
