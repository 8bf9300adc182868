// The everyday events of a routine run, through which no key may be lost.
#include <fmt/core.h>

#include "tests/simulation/run.h"

namespace carpool::simulation {

// Each begins when every proxy says that the last is over.
void Run::RoutineEvents() {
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

void Run::FailOneServer(Duration span) {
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
void Run::Resize(Duration span) {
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

void Run::ResizeByRollingRestart() {
  Trace("RESIZE");
  layout_.Resize(world_);
  for (int i = 0; i < layout_.proxies; ++i) {
    RestartProxy(i, /*forgets=*/true);
    Traffic(world_.UpTo(3 * Layout::kMigrationDelay), 3);
  }
}

// One proxy is frozen, or off, from some time before or during the change.
void Run::ResizeWithoutOneProxy() {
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
  Traffic(span, 6);
  if (stops) StartProxy(absent);
  ResumeClientsOf(absent);
  for (const Duration soon : {microseconds(200), microseconds(2000)}) Cluster(world_.UpTo(soon));
}

void Run::Await(const std::function<bool()>& condition) {
  for (int i = 0; i < 10'000 && !condition(); ++i) world_.RunFor(milliseconds(1));
}

// Returns when they have their answers.
void Run::PauseClientsOf(int proxy) {
  for (size_t i = proxy; i < clients_.size(); i += layout_.proxies) {
    clients_[i].paused = true;
    Await([&] { return !clients_[i].waiting(); });
    clients_[i].HangUp();
  }
}

void Run::ResumeClientsOf(int proxy) {
  Await([&] { return !proxies_[proxy]->is_starting(); });
  for (SimClient& client : clients_) client.paused = false;
}

// It is killed whatever it is copying.
void Run::RestartProxy(int index, bool forgets) {
  PauseClientsOf(index);
  Trace(fmt::format("FAULT proxy {} restarts {} state", 1 + index, forgets ? "without" : "with"));
  proxies_[index].reset();
  if (forgets) disks_[index].memberships.clear();
  StartProxy(index);
  ResumeClientsOf(index);
}

void Run::ResizeByReload(bool undoes, Duration lag, bool may_change_kind) {
  const auto announce = [this, lag] {
    Trace("RESIZE");
    for (int i = 0; i < layout_.proxies; ++i)
      world_.After(i * lag, [this, i, config = layout_.Draw(world_)] {
        if (proxies_[i]) proxies_[i]->Reload(config);
      });
  };
  std::function<void()> change = [this] { layout_.ChangeKind(); };
  const uint64_t choice = may_change_kind ? world_.Below(6) : 0;
  if (choice == 1 && layout_.replicated) {
    change = [this, names = world_.Below(100)] { layout_.Rename(names); };
    change();
  } else if (choice > 3 && layout_.may_change_kind()) {
    change();
  } else {
    change = [this, server = layout_.Resize(world_)] { layout_.Resize(world_, server); };
  }
  announce();
  if (!undoes) return;
  world_.After(milliseconds(100) + world_.UpTo(2 * Layout::kMigrationDelay), [change, announce] {
    change();
    announce();
  });
}

}  // namespace carpool::simulation
