#include "proxy/control/rebalancer.h"

#include <fmt/core.h>

#include <algorithm>

#include "balancer/hash.h"
#include "proxy/config/migration_times.h"
#include "proxy/core/marks.h"
#include "proxy/routing/route_walk.h"
#include "proxy/runtime/log.h"

namespace carpool {
namespace {

// A server has it once it has been given all that the other replicas had.
constexpr const char* kFilledMark = "carpool:pool:filled";
// A replicated write is over by then, unless a server is slow.
constexpr Duration kWriteTime = std::chrono::milliseconds(250);

}  // namespace

void Rebalancer::Adopt(std::shared_ptr<const Topology> topology) {
  topology_ = std::move(topology);
  awaits_topology_ = false;
  index_ = topology_->config.PoolIndex(context_.pool);
  context_.keys_per_second = config().copy_rate;
  context_.review_pause = history_.migration ? std::optional(ReviewPause(config())) : std::nullopt;
  if (phase_generation_ == 0) phase_generation_ = topology_->generation;
  Review();
}

void Rebalancer::Review() {
  CatchUp();
  // The topology does not show a migration that has just been joined.
  if (history_.migration && !awaits_topology_) ReviewMigration(*history_.migration);
  context_.monitors.plan_changed |= MayAbandon();
  if (!awaits_topology_ && !context_.monitors.plan_changed && !MayBeBehind()) others_.OnCaughtUp();
  if (config().replicated) {
    NoteSlowReplicas();
    ReviewRefills();
  }
  const size_t dropped =
      std::erase_if(jobs_, [this](const auto& job) { return !wanted_jobs_.contains(job.first); });
  wanted_jobs_.clear();
  // Others may have been waiting for those.
  if (dropped > 0) Review();
}

Rebalancer::Servers Rebalancer::MonitorsOf(const std::vector<ServerConfig>& servers) const {
  Servers monitors;
  for (const ServerConfig& server : servers) monitors.push_back(&monitor_of_(server.id()));
  return monitors;
}

Rebalancer::Servers Rebalancer::MonitorsOf(const std::vector<size_t>& servers) const {
  Servers monitors;
  for (const size_t server : servers)
    monitors.push_back(&monitor_of_(topology_->servers[server].id));
  return monitors;
}

ScanJob& Rebalancer::Job(const ServerMonitor& server, const ScanJob::Plan& plan,
                         const ScanJob::Sources& sources) {
  const auto name = *wanted_jobs_.emplace(plan.mark, server.server().id).first;
  ScanJob& job = jobs_.try_emplace(name, context_, server, plan).first->second;
  job.Update(sources);
  return job;
}

const ScanJob* Rebalancer::RefillOf(const std::string& server) const {
  const auto job = jobs_.find({kFilledMark, server});
  return job == jobs_.end() ? nullptr : &job->second;
}

bool Rebalancer::IsRefilling(const std::string& server) const {
  return RefillOf(server) != nullptr && !RefillOf(server)->finished();
}

void Rebalancer::OnRestored(const RestoreKeys& answer) {
  for (auto& [name, job] : jobs_) job.OnRestored(answer);
}

void Rebalancer::OnReplayed(const ReplayedDelete& replayed) {
  CopyAgain(replayed.key);
  const auto job = jobs_.find({kFilledMark, replayed.replica});
  if (job == jobs_.end() || !job->second.Add(replayed.key) || !replayed.removed) return;
  // The write that was removed may still be under way. Once the old value is back, it cannot tell a
  // later set from a change to that value, and deletes the key.
  if (monitor_of_(replayed.replica).has_just_started()) job->second.Pause(kWriteTime);
  // The copy may come from a replica that has missed the write which was removed.
  for (ServerMonitor* source : MonitorsOf(layout().all_servers)) {
    if (source->server().id != replayed.replica && source->reachable())
      source->refill_marks().Leave(replayed.replica);
  }
}

// Every job takes it, since any one may end with its server's place in the pool.
void Rebalancer::OnLostCopy(const std::string& key) {
  CopyAgain(key);
  for (auto& [name, job] : jobs_) {
    if (name.first == kFilledMark) job.Add(key);
  }
}

void Rebalancer::NoteSlowReplicas() const {
  Servers servers = MonitorsOf(layout().all_servers);
  std::erase_if(servers, [](const ServerMonitor* it) { return !it->reachable(); });
  Duration least = std::chrono::hours(1);
  for (const ServerMonitor* server : servers) least = std::min(least, server->round_trip());
  for (ServerMonitor* server : servers)
    server->notes().SetSlow(server->round_trip() > 2 * least + kSlowMargin);
}

void Rebalancer::ReviewRefills() {
  if (!config().refill || config().writes != WritePolicy::kAll || !layout().routed ||
      topology_->config.is_tool)
    return;
  std::vector<Servers> replicas;
  for (size_t i = 0; i < layout().servers.size(); ++i) {
    if (!layout().deletes_only[i]) replicas.push_back(MonitorsOf(std::vector{layout().servers[i]}));
  }
  for (const size_t pool : layout().replica_pools)
    replicas.push_back(MonitorsOf(topology_->pools[pool].all_servers));
  for (size_t i = 0; replicas.size() > 1 && i < replicas.size(); ++i) {
    const ScanJob::Sources sources = SourcesFor(i, replicas);
    for (const ServerMonitor* server : replicas[i]) {
      if (server->traits().is_proxy || !server->traits().has_cas) continue;
      const auto wants = [this, id = server->server().id](std::string_view key) {
        const RouteWalk walk(*topology_, *topology_->graph->members.at(context_.pool), key);
        return IsRoutedHere(key) && std::ranges::any_of(walk.servers, [&](const auto& it) {
                 return topology_->servers[it.index].id == id;
               });
      };
      // Until then some proxies only send it deletes.
      const bool too_soon = history_.migration && history_.migration->phase == Phase::kCopying &&
                            progress_.gaining.contains(server->server().id) &&
                            loop_.now() < phase_began_ + config().migration_delay;
      Job(*server, {.what = "is refilled", .mark = kFilledMark, .refills = true, .wants = wants},
          too_soon || others_.MayUseOtherList() ? std::nullopt : sources);
    }
  }
}

// One other replica that is whole, or else all the others.
ScanJob::Sources Rebalancer::SourcesFor(size_t replica,
                                        const std::vector<Servers>& replicas) const {
  std::vector<ScanJob::Source> all;
  bool all_known = true;
  for (size_t i = 0; i < replicas.size(); ++i) {
    if (i == replica) continue;
    std::vector<ScanJob::Source> sources;
    bool whole = true;
    for (ServerMonitor* server : replicas[i]) {
      const ScanJob* job = RefillOf(server->server().id);
      if (!server->traits().is_proxy) sources.push_back({server, server->incarnation()});
      whole &= server->reachable() && job != nullptr && job->state() == ScanJob::State::kDone;
      all_known &=
          server->reachable() && (job == nullptr || job->state() != ScanJob::State::kUnknown);
    }
    for (ScanJob::Source& source : sources) source.is_whole = whole;
    if (whole) return sources;
    all.insert(all.end(), sources.begin(), sources.end());
  }
  return all_known ? std::optional(all) : std::nullopt;
}

PoolStatus Rebalancer::Status() const {
  PoolStatus status{.keys_done = context_.keys_done,
                    .left_out = is_left_out() || history_.current.has_unlisted()};
  const auto note = [&](const std::string& text) {
    if (status.activity.empty()) status.activity = text;
  };
  note(std::string(others_.Activity()));
  if (others_.Object())
    note(
        "its servers are changing: waiting for a proxy or a carpool invalidate that does not have "
        "this list");
  if (history_.migration) {
    constexpr std::array kPhases = {"waiting for every proxy to hear of it", "copying keys",
                                    "waiting for every proxy to hand over", "sweeping"};
    note(fmt::format("its servers are changing: {}{}",
                     unreachable_.empty()
                         ? kPhases.at(static_cast<size_t>(history_.migration->phase))
                         : "waiting to reach " + unreachable_,
                     queued_ ? "; another change follows" : ""));
  }
  for (const ServerMonitor* server :
       MonitorsOf(config().replicated ? layout().all_servers : std::vector<size_t>())) {
    const std::string& id = server->server().id;
    if (!server->reachable()) note("replica " + id + " is down");
    if (server->is_owed()) note("replica " + id + " is owed deletes");
    if (!IsRefilling(id)) continue;
    const ScanJob::State state = RefillOf(id)->state();
    if (state == ScanJob::State::kImpossible)
      note("replica " + id + " cannot be refilled, as the others do not list their keys");
    note("replica " + id + " is being refilled" +
         (state == ScanJob::State::kElsewhere ? " by another proxy" : ""));
  }
  for (const auto& [name, job] : jobs_) status.keys_left += job.keys_left();
  return status;
}

}  // namespace carpool
