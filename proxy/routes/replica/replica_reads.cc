#include "proxy/routes/replica/replica_reads.h"

namespace carpool {
namespace {

const Counter kHedgedReads =
    RegisterCounter({"hedged_reads", "hedged_reads_total",
                     "Overdue reads that were also sent to another replica."});

constexpr Duration kLeastPatience = std::chrono::milliseconds(4);
constexpr Duration kSamplePeriod = std::chrono::milliseconds(250);
constexpr double kMostHedgesLeft = 100;

}  // namespace

void ReplicaReads::Start(Operation& read, bool needs_primary) {
  if (free_.empty()) {
    free_.push_back(reads_.size());
    reads_.emplace_back().index = free_.back();
  }
  OpenRead& open = reads_[free_.back()];
  free_.pop_back();
  ++context_.routes.operations;
  hedges_left_ = std::min(kMostHedgesLeft, hedges_left_ + hedges_per_read_);
  open.read = &read;
  open.needs_primary = needs_primary;
  open.may_retry = std::exchange(read.context.may_retry, false);
  open.advancing = true;

  // With none to serve it, any replica knows whether that makes it an error or a miss.
  const uint32_t drawn =
      needs_primary ? std::min(replicas_.First(read), replicas_.size() - 1) : replicas_.Draw(read);
  const Availability availability = replicas_[drawn].AvailabilityOf(read);
  const bool slow = hedges_per_read_ > 0 && !needs_primary && availability.delay > kSlowMargin &&
                    replicas_.IsSlow(read, drawn);
  open.overdue_at = loop_.now() + std::max(kLeastPatience, 4 * availability.delay);
  if (!timer_.armed()) timer_.ArmAfter(kLeastPatience);
  const bool passed_over =
      (slow || availability.homes == 0) && Ask(open, replicas_.Other(read, drawn));
  if (!passed_over) {
    Ask(open, drawn);
  } else if (slow && loop_.now() >= next_sample_) {
    next_sample_ = loop_.now() + kSamplePeriod;
    Ask(open, drawn);
  }
  open.advancing = false;
  if (passed_over || !open.attempts.front().open) Advance(open);
}

bool ReplicaReads::Ask(OpenRead& open, uint32_t replica) {
  if (replica == ReplicaChoice::kNone) return false;
  const Operation& read = *open.read;
  Operation& copy =
      *open.attempts
           .emplace_back(Attempt{replica, context_.reactor.operations.Spawn(read, read.request)})
           .copy;
  copy.context.may_recall = read.context.may_recall;
  if (asks_all_ && read.request.command == Command::kMetaGet) copy.request.meta.Add('f');
  copy.Then(*this, open.index);
  replicas_[replica].Send(copy);
  return true;
}

void ReplicaReads::OnDone(Operation& copy, uint32_t index) {
  OpenRead& open = reads_[index];
  for (Attempt& attempt : open.attempts) attempt.open &= attempt.copy.get() != &copy;
  if (asks_all_ && IsGuard(copy)) copy.outcome = {.status = Status::kMiss};
  Advance(open);
}

void ReplicaReads::Advance(OpenRead& open) {
  if (std::exchange(open.advancing, true)) return;
  while (open.read != nullptr && Decide(open)) {
  }
  open.advancing = false;
  if (open.read != nullptr || std::ranges::any_of(open.attempts, &Attempt::open)) return;
  open.attempts.erase(open.attempts.begin(), open.attempts.end());
  free_.push_back(open.index);
  --context_.routes.operations;
}

bool ReplicaReads::Decide(OpenRead& open) {
  Answers answers;
  for (const Attempt& attempt : open.attempts) {
    const Operation& copy = *attempt.copy;
    if (attempt.open) {
      answers.open = &attempt;
    } else if (copy.ok() || copy.recalled()) {
      answers.hit = &attempt;
    } else if (copy.outcome.status == Status::kError) {
      answers.error = &attempt;
    } else if (answers.miss == nullptr || copy.attempt.lost) {
      answers.miss = &attempt;
    }
  }
  if (answers.hit != nullptr) return TakeHit(open, answers);
  if (answers.miss != nullptr) return AskTheRest(open, answers);
  if (answers.open != nullptr) return Hedge(open);
  if (answers.error == nullptr) std::abort();
  if (answers.error->copy->worth_retrying() && std::exchange(open.may_retry, false)) {
    const auto pick = [&](uint32_t avoided) {
      return open.needs_primary ? replicas_.First(*open.read, avoided)
                                : replicas_.Other(*open.read, avoided);
    };
    if (Ask(open, pick(answers.error->replica)) || Ask(open, pick(ReplicaChoice::kNone))) {
      context_.reactor.counters.Add(Counter::kRetries);
      return true;
    }
  }
  Answer(open, *answers.error, false);
  return false;
}

bool ReplicaReads::TakeHit(OpenRead& open, const Answers& answers) {
  const Attempt* hit = answers.hit;
  // Each replica would tell one client to recache a stale item.
  if (asks_all_ && hit->copy->outcome.meta.Has('X')) {
    const uint32_t first = replicas_.First(*open.read);
    const auto* asked = std::ranges::find(open.attempts, first, &Attempt::replica);
    if (asked == open.attempts.end() && Ask(open, first)) return true;
    if (asked != open.attempts.end() && asked->open) return false;
    if (asked != open.attempts.end() && asked->copy->ok()) hit = asked;
  }
  Answer(open, *hit, answers.miss != nullptr && hit->copy->ok());
  return false;
}

bool ReplicaReads::AskTheRest(OpenRead& open, const Answers& answers) {
  const Operation& read = *open.read;
  const size_t asked_before = open.attempts.size();
  // A slow replica is waited for only if the one that missed has cause to.
  const bool skips_slow =
      hedges_per_read_ > 0 && replicas_[answers.miss->replica].AvailabilityOf(read).complete;
  bool waits = false;
  for (uint32_t i = 0; asks_all_ && i < replicas_.size(); ++i) {
    if (skips_slow && replicas_.IsSlow(read, i)) continue;
    const auto* asked = std::ranges::find(open.attempts, i, &Attempt::replica);
    if (asked != open.attempts.end()) {
      waits |= asked->open;
    } else if (replicas_[i].Serves(read)) {
      Ask(open, i);
    }
  }
  if (open.attempts.size() > asked_before) return true;
  if (waits) return false;
  if (LacksOldHomes(open)) answers.miss->copy->SetFailure(Failure::kUnavailable);
  Answer(open, *answers.miss, false);
  return false;
}

// A miss on a new home says nothing of a key that has yet to be copied there.
bool ReplicaReads::LacksOldHomes(const OpenRead& open) const {
  const auto is_out = [&](const Route* home) {
    return !home->AvailabilityOf(*open.read).up() ||
           std::ranges::any_of(open.attempts, [&](const Attempt& it) {
             return &replicas_[it.replica] == home && it.copy->failed();
           });
  };
  return !old_homes_.empty() && std::ranges::all_of(old_homes_, is_out);
}

bool ReplicaReads::Hedge(OpenRead& open) {
  if (loop_.now() < open.overdue_at || open.needs_primary || open.attempts.size() > 1 ||
      hedges_per_read_ == 0)
    return false;
  const uint32_t first = open.attempts.front().replica;
  // Behind a replica that has fallen silent, a read would be tried again in any case.
  const bool free = replicas_.IsSlow(*open.read, first);
  if ((!free && hedges_left_ < 1) || !Ask(open, replicas_.Other(*open.read, first))) return false;
  if (!free) --hedges_left_;
  context_.reactor.counters.Add(kHedgedReads);
  return true;
}

void ReplicaReads::Answer(OpenRead& open, const Attempt& attempt, bool missed_before) {
  Operation& read = *std::exchange(open.read, nullptr);
  read.TakeOutcome(*attempt.copy);
  on_read_(read, {attempt.replica, missed_before});
}

void ReplicaReads::CheckOverdue() {
  // By index, since an answer may start further reads.
  for (size_t i = 0; i < reads_.size(); ++i) {  // NOLINT(modernize-loop-convert)
    if (reads_[i].read != nullptr && loop_.now() >= reads_[i].overdue_at) Advance(reads_[i]);
  }
  if (std::ranges::any_of(reads_, [](const OpenRead& it) { return it.read != nullptr; }))
    timer_.ArmAfter(kLeastPatience);
}

}  // namespace carpool
