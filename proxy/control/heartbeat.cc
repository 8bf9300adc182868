#include "proxy/control/heartbeat.h"

#include <fmt/core.h>

#include <algorithm>

#include "balancer/hash.h"
#include "proxy/config/migration_times.h"
#include "proxy/runtime/log.h"

namespace carpool {
namespace {

// The places of a beat's reads. A result has only the value of the last.
constexpr size_t kObjection = 0;
constexpr size_t kRecord = 1;
// For an announcement to be read, and an objection to it.
constexpr int kBeatsToObject = 3;

Duration RenewalPause(const PoolConfig& pool) {
  return Duration(std::chrono::seconds(RecordSeconds(pool))) / 4;
}

}  // namespace

void Heartbeat::Plan(const PoolConfig& pool) {
  // Only that one may finish its write, which may tell of the last phase.
  if (moves_to_ != history_.current.Id() || !pool.migrates()) migration_record_.reset();
  next_record_.reset();
  list_record_.reset();
  goal_record_.reset();
  overtaker_.reset();
  their_phase_ = Migration::Phase::kAnnounced;
  // Until then a record may be its own, from before the change.
  compares_names_from_ = loop_.now() + kFreshFor;
  if (!pool.migrates()) objects_to_.reset();
}

void Heartbeat::BeginCatchingUp() {
  catches_up_ = true;
  begins_at_ = Instant();
  list_record_.reset();
  goal_record_.reset();
  their_phase_ = Migration::Phase::kAnnounced;
}

bool Heartbeat::AwaitsAnswers() const {
  return list_record_ == nullptr || list_record_->busy() || (goal_record_ && goal_record_->busy());
}

Request Heartbeat::Store(std::string_view key, const std::string& text, int32_t ttl) const {
  return {.command = Command::kSet,
          .value_bytes = static_cast<uint32_t>(text.size()),
          .key = key,
          .flags = static_cast<uint32_t>(loop_.engine().UnixSeconds()),
          .ttl = ttl};
}

Instant Heartbeat::WriteMigration(const PoolConfig& pool) {
  begins_at_ = Instant();
  moves_to_ = history_.current.Id();
  const auto renew = [&](std::unique_ptr<PoolRecordWriter>& writer, const Membership& list) {
    if (!writer) writer = std::make_unique<PoolRecordWriter>(loop_, monitors_of_(list.servers));
    return writer->Renew(RenewalPause(pool), history_.phase_number(), [&](RecordHolder& holder) {
      const std::string text = WriteHistories({{pool_, history_}});
      holder.Send({Store(MigrationRecordKey(pool_, list.Id()), text, RecordSeconds(pool))}, text);
    });
  };
  const Instant next = renew(migration_record_, history_.current);
  return queued_ ? std::min(next, renew(next_record_, *queued_)) : next;
}

void Heartbeat::ChooseServers() {
  const Membership with_keys = history_.list_with_keys();
  list_record_ = std::make_unique<PoolRecordWriter>(loop_, monitors_of_(with_keys.servers),
                                                    std::bind_front(&Heartbeat::OnBeat, this));
  const Membership& goal = queued_ ? *queued_ : history_.current;
  if (goal.Id() != with_keys.Id()) {
    goal_record_ = std::make_unique<PoolRecordWriter>(loop_, monitors_of_(goal.servers),
                                                      std::bind_front(&Heartbeat::OnLook, this, 0));
  }
  const std::string awaited = ObjectionKey();
  if (std::exchange(objection_key_, awaited) != awaited) held_for_ = 0;
}

Instant Heartbeat::Beat(const PoolConfig& pool, bool writes) {
  if (begins_at_ && *begins_at_ > loop_.now()) return *begins_at_;
  if (heard_by_ == Instant()) heard_by_ = loop_.now() + kBeatsToObject * kHeartbeatPause;
  writes_ = writes;
  writes &= !catches_up_;
  if (list_record_ == nullptr) ChooseServers();
  const std::string key = ListRecordKey(pool_);
  if (objects_to_ && (loop_.now() >= objects_until_ || !Lacks(*objects_to_))) {
    objects_to_.reset();
    context_.status_changed = true;
  }
  const std::string objection = objects_to_ ? objects_to_->Mark("held") : "";
  std::string text;
  const auto send = [&](RecordHolder& holder) {
    if (writes && text.empty()) text = WriteHistories({{pool_, history_}});
    // A gat stays out of the server's figures for gets.
    const bool touches = writes && holder.server().traits().has_gat;
    std::vector<Request> requests;
    if (!objection_key_.empty())
      requests.push_back({.command = Command::kGet, .key = objection_key_});
    requests.push_back({.command = touches ? Command::kGat : Command::kGet,
                        .key = key,
                        .ttl = touches ? ListRecordSeconds(pool) : 0});
    if (writes) requests.push_back(Store(key, text, ListRecordSeconds(pool)));
    if (!objection.empty()) requests.push_back(Store(objection, "", RecordSeconds(pool)));
    holder.Send(std::move(requests), text);
  };
  const Duration pause = std::min(RenewalPause(pool), kHeartbeatPause);
  const Instant next = list_record_->Renew(pause, Hash(objection), send);
  if (goal_record_ == nullptr) return next;
  return std::min(next, goal_record_->Renew(pause, 0, [&](RecordHolder& holder) {
    holder.Send({{.command = Command::kGet, .key = key}});
  }));
}

void Heartbeat::AdoptGeneration(const PoolHistory& theirs) {
  if (theirs.current.Id() != history_.current.Id() || theirs.generation <= history_.generation ||
      theirs.IsComingBackTo(history_))
    return;
  history_.generation = theirs.generation;
  context_.plan_changed = true;  // which stores it
}

std::string Heartbeat::ObjectionKey() const {
  return history_.migration && history_.is_announcing() ? history_.migration->Mark("held") : "";
}

bool Heartbeat::is_held() const {
  return held_for_ > 0 && objection_key_ == ObjectionKey() && loop_.now() >= is_free_until_;
}

bool Heartbeat::Lacks(const Migration& theirs) const {
  const std::optional<Migration>& own = history_.migration;
  if (own && history_.is_announcing() && theirs.old_id == own->old_id)
    return theirs.new_id != own->new_id;
  if (theirs.old_id != history_.current.Id()) return false;
  // It has to end a migration of its own first.
  if (own && own->phase != Migration::Phase::kSweeping) return true;
  return !queued_ || theirs.new_id != history_.current.StepTowards(*queued_).Id();
}

void Heartbeat::OnBeat(const RecordHolder::Result& result) {
  if (!objection_key_.empty()) NoteObjection(result.succeeded.contains(kObjection));
  OnLook(objection_key_.empty() ? 0 : kRecord, result);
}

void Heartbeat::OnLook(size_t place, const RecordHolder::Result& result) {
  const auto record = result.succeeded.find(place);
  if (record == result.succeeded.end()) return;
  // Proxies that have stopped since may have moved keys in this one's absence.
  const std::chrono::seconds age(loop_.engine().UnixSeconds() - record->second.flags);
  if (age >= kFreshFor && !catches_up_) return;
  const std::optional<PoolHistory> theirs = ParseRecord(pool_, result.value);
  if (!theirs) return;
  if (loop_.now() >= compares_names_from_ && !history_.migration && !theirs->migration &&
      history_.current.ChoosesOtherPrimaries(theirs->current))
    NoteOtherNames();
  if (theirs->IsOfSamePool(history_, queued_)) Meet(*theirs);
}

void Heartbeat::NoteOtherNames() {
  if (!finds_other_names()) {
    LogWarning(fmt::format("pool {}: {}", pool_, kOtherNames));
    context_.status_changed = true;
  }
  other_names_.ArmAfter(2 * kFreshFor);
}

// By beats, and not by the clock, since this process may have been frozen.
void Heartbeat::NoteObjection(bool found) {
  const bool was_held = held_for_ > 0;
  if (found || loop_.now() >= counted_at_ + kHeartbeatPause / 2) {
    held_for_ = found ? kBeatsToObject : std::max(held_for_ - 1, 0);
    counted_at_ = loop_.now();
  }
  context_.status_changed |= was_held != (held_for_ > 0);
}

void Heartbeat::Meet(const PoolHistory& theirs) {
  const std::optional<Migration>& migration = theirs.migration;
  // The record shows an abandoned migration until this proxy's next beat, or a lagging one's.
  const Duration since_abandoned = abandoned_at_ ? loop_.now() - *abandoned_at_ : Duration::max();
  if (since_abandoned < kHeartbeatPause / 2) return;
  // Nobody can object to what a tool announces, so it waits until the proxies go ahead.
  if (!writes_ && history_.is_announcing() && theirs.list_in_use() == history_.list_in_use())
    NoteObjection(/*found=*/true);
  const bool announces = theirs.is_announcing();
  if (migration && announces && Lacks(*migration)) {
    if (!objects()) {
      LogInfo(fmt::format("pool {}: other proxies have a new list, and wait for this one to get it",
                          pool_));
      context_.status_changed = true;
    }
    objects_to_ = migration;
    objects_until_ = loop_.now() + kFreshFor;
  } else if (theirs.current.Id() == history_.current.Id() && !theirs.IsComingBackTo(history_)) {
    their_phase_ = std::max(their_phase_, theirs.PhaseOf(history_));
    context_.status_changed |= catches_up_;
    AdoptGeneration(theirs);
    // It must not lag behind them by more than a phase.
    if (!announces && history_.is_announcing()) is_free_until_ = loop_.now() + kFreshFor;
  } else if (since_abandoned > kFreshFor && theirs.Overtakes(history_)) {
    overtaker_ = theirs;
    context_.status_changed = true;
  }
}

}  // namespace carpool
