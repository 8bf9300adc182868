#include "proxy/control/scan_job.h"

#include <fmt/core.h>

#include "balancer/hash.h"
#include "proxy/control/secure_scan.h"
#include "proxy/core/marks.h"
#include "proxy/runtime/log.h"

namespace carpool {
namespace {

constexpr Duration kJobPause = std::chrono::seconds(1);
// The look keeps the mark from being evicted, too.
constexpr Duration kRecheckPause = std::chrono::seconds(60);
constexpr int32_t kLockSeconds = 10;
// From one batch's start to the next. A client's request waits behind all the keys of a larger
// batch, and smaller ones keep the reactor and the servers busy all the time.
constexpr Duration kBatchPause = std::chrono::milliseconds(1);
// A late batch may take the keys of this much time.
constexpr Duration kCatchUp = std::chrono::milliseconds(50);
constexpr size_t kMaxAddedKeys = 200'000;

}  // namespace

ScanJob::ScanJob(Context& context, const ServerMonitor& monitor, Plan plan)
    : context_(context),
      monitor_(monitor),
      plan_(std::move(plan)),
      connection_(loop_, [this](const ControlConnection::Result& result) {
        if (result.error.empty()) {
          std::exchange(then_, nullptr)(result);
        } else {
          Become(state_ == State::kRunning ? State::kDue : state_, kJobPause);
        }
        timer_.ArmAfter({});
      }) {}

void ScanJob::Update(const Sources& sources) {
  if (std::exchange(incarnation_, monitor_.incarnation()) != monitor_.incarnation()) {
    connection_.HangUp();
    Become(State::kUnknown, {});
  }
  if (std::exchange(sources_, sources) != sources && state_ != State::kDone &&
      state_ != State::kUnknown) {
    connection_.HangUp();
    Become(State::kDue, {});
  }
  if (context_.running == nullptr && std::exchange(awaits_turn_, false)) check_at_ = {};
  if (!timer_.armed() || check_at_ <= loop_.now()) timer_.ArmAfter({});
}

bool ScanJob::Add(std::string key) {
  if (keys_.size() + added_.size() + retries_.size() >= kMaxAddedKeys || !plan_.wants(key))
    return false;
  added_.insert(std::move(key));
  context_.monitors.status_changed = true;
  timer_.ArmAfter({});
  return true;
}

void ScanJob::Become(State state, Duration next_step) {
  if (state != State::kRunning) StopScanning();
  if (state != State::kRunning && plan_.deletes) keys_.clear();
  context_.monitors.status_changed |= std::exchange(state_, state) != state;
  check_at_ = loop_.now() + next_step;
}

void ScanJob::BecomeDone() {
  Become(State::kDone, plan_.mark_lapses ? LookPause() : kRecheckPause);
}

// Until it looks again whether another proxy has left the mark.
Duration ScanJob::LookPause() const { return context_.review_pause.value_or(kJobPause); }

void ScanJob::StopScanning() {
  scan_.reset();
  if (context_.running != this) return;
  context_.running = nullptr;
  context_.monitors.status_changed = true;
}

void ScanJob::Send(std::vector<Request> requests, Then then) {
  then_ = std::move(then);
  connection_.Begin(monitor_.server(), std::move(requests));
}

void ScanJob::Step() {
  if (connection_.busy()) return;
  if (!monitor_.reachable()) return Become(State::kUnknown, {});
  const Instant now = loop_.now();
  if (now >= check_at_) return state_ == State::kRunning ? Lock() : Check();
  if (keys_.empty() && in_flight_ == 0 && now >= retry_at_ && !retries_.empty()) {
    // No tombstone lasts that long, so the replicas differ for good.
    if (now < progressed_at_ + 2 * std::chrono::seconds(kLongMarkSeconds))
      std::ranges::copy_if(retries_, std::back_inserter(keys_), plan_.wants);
    retries_.clear();
    context_.monitors.status_changed |= keys_left() == 0;
  }
  const bool lists = state_ == State::kRunning && List();
  if (connection_.busy()) return;
  if (keys_.empty() && !added_.empty()) {
    keys_.assign(added_.begin(), added_.end());
    added_.clear();
  }
  if (state_ == State::kRunning && !lists && keys_left() == 0 && !plan_.is_held())
    return Finish(/*flushes=*/false);
  if (!keys_.empty() && in_flight_ == 0) Process();
  if (state_ != State::kRunning && !connection_.busy()) connection_.HangUp();
  Instant next = std::min(check_at_, lists ? now + kJobPause : Instant::max());
  if (in_flight_ == 0 && !keys_.empty()) next = next_batch_at_;
  if (in_flight_ == 0 && !retries_.empty())
    next = std::min(next, std::max(retry_at_, now + kBatchPause));
  timer_.ArmAt(std::min(next, check_at_));
}

void ScanJob::Check() {
  const Command look = plan_.mark_lapses ? Command::kGet : Command::kTouch;
  Send({{.command = look, .key = plan_.mark, .ttl = plan_.mark_ttl_seconds}},
       [this](const ControlConnection::Result& result) {
         if (!result.succeeded.empty()) return BecomeDone();
         awaits_turn_ = sources_ && context_.running != nullptr;
         // From now on it starts again if its sources change.
         Become(State::kDue, LookPause());
         if (!sources_ || awaits_turn_) return;
         context_.running = this;
         Lock();
       });
}

// The lock names its holder, who may have taken it in a request whose answer never came.
Request ScanJob::LockRequest(Command command) const {
  const auto holder = static_cast<uint32_t>(context_.monitors.proxy_id ^ Hash(context_.pool) >> 40);
  return {.command = command, .key = lock_, .flags = holder, .ttl = kLockSeconds};
}

void ScanJob::Lock() {
  // While it runs, a lock that is gone tells of a flush or a restart.
  const Request take = LockRequest(state_ == State::kRunning ? Command::kTouch : Command::kAdd);
  Send({take,
        {.command = Command::kGet, .key = lock_},
        {.command = Command::kGet, .key = plan_.mark}},
       [this, holder = take.flags](const ControlConnection::Result& result) {
         // Another proxy has finished since the look for the mark.
         if (state_ != State::kRunning && result.succeeded.contains(2)) {
           return Send({{.command = Command::kDelete, .key = lock_}},
                       [this](const ControlConnection::Result& /*result*/) { BecomeDone(); });
         }
         const auto lock = result.succeeded.find(1);
         if (lock == result.succeeded.end() || lock->second.flags != holder)
           return Become(State::kElsewhere, LookPause());
         const bool renewed = result.succeeded.contains(0);
         if (state_ != State::kRunning) {
           next_source_ = 0;
           skipped_source_ = false;
           progressed_at_ = loop_.now();
         }
         Become(State::kRunning, renewed ? std::chrono::seconds(kLockSeconds) / 4 : Duration());
       });
}

bool ScanJob::List() {
  if (scan_ != nullptr && scan_->failing() && !scan_->refused()) {
    Become(State::kDue, kJobPause);
    return false;
  }
  if (scan_ != nullptr && scan_->refused()) {
    skipped_source_ = true;
    scan_.reset();
    if (plan_.may_flush) Finish(/*flushes=*/true);
  }
  if (scan_ != nullptr && keys_.empty()) {
    for (std::string& key : scan_->TakeBatch()) keys_.push_back(std::move(key));
    if (keys_.empty() && scan_->done()) {
      scan_.reset();
      if (sources_ && (*sources_)[next_source_ - 1].is_whole)
        ConfirmWhole(*(*sources_)[next_source_ - 1].monitor);
    }
  }
  if (scan_ == nullptr && sources_ && next_source_ < sources_->size()) {
    scan_ = std::make_unique<SecureScan>(
        loop_, (*sources_)[next_source_++].monitor->server(),
        [this](std::string_view key, uint64_t /*cas*/) {
          return !key.starts_with(plan_.mark) && plan_.wants(key);
        },
        [this] { timer_.ArmAfter({}); });
  }
  if (scan_ == nullptr) StopScanning();
  return scan_ != nullptr;
}

// A restart or a flush before the end of its listing may not have been noticed yet.
void ScanJob::ConfirmWhole(ServerMonitor& source) {
  then_ = [this, &source](const ControlConnection::Result& result) {
    if (!result.succeeded.empty()) return;
    source.OnLostKeys();
    Become(State::kDue, kJobPause);
  };
  connection_.Begin(
      source.server(),
      {{.command = Command::kTouch, .key = plan_.mark, .ttl = plan_.mark_ttl_seconds}});
}

void ScanJob::Process() {
  const Instant now = loop_.now();
  if (now < next_batch_at_) return;
  const Duration per_key = Duration(std::chrono::seconds(1)) / context_.keys_per_second;
  // After a pause it begins gently.
  if (now - std::max(paid_until_, batch_ended_at_) > 4 * kCatchUp) paid_until_ = now;
  // On a long path, or behind many clients, a batch makes up for the time that the last one took.
  // But only a listing bounds the bytes of its keys' values.
  const Duration last_took = scan_ != nullptr ? batch_ended_at_ - batch_began_at_ : Duration();
  paid_until_ = std::max(paid_until_, now - std::max(kCatchUp, last_took));
  batch_began_at_ = now;
  const auto count = std::min<size_t>(
      {keys_.size(), kBatchKeys, static_cast<size_t>(1 + (now - paid_until_) / per_key)});
  paid_until_ += count * per_key;
  next_batch_at_ = std::max(paid_until_, now + kBatchPause);
  std::vector<std::string> keys(std::make_move_iterator(keys_.begin()),
                                std::make_move_iterator(keys_.begin() + count));
  keys_.erase(keys_.begin(), keys_.begin() + count);
  context_.monitors.figures_changed = true;
  if (!plan_.deletes) {
    in_flight_ = count;
    batch_id_ = ++context_.monitors.last_batch_id;
    return context_.shared.reactors[batch_id_ % context_.shared.reactors.size()].mailbox.Post(
        RestoreKeys{batch_id_, context_.pool, std::move(keys)});
  }
  deleting_ = std::move(keys);
  std::vector<Request> deletes;
  deletes.reserve(deleting_.size());
  for (const std::string& key : deleting_)
    deletes.push_back(DeleteFor(monitor_.traits(), key, carpool::Source::kClient));
  Send(std::move(deletes),
       [this](const ControlConnection::Result& /*result*/) { EndBatch(deleting_.size()); });
}

void ScanJob::EndBatch(size_t keys_done) {
  context_.keys_done += keys_done;
  batch_ended_at_ = loop_.now();
}

void ScanJob::OnRestored(const RestoreKeys& answer) {
  if (answer.id != batch_id_) return;
  const size_t done = std::exchange(in_flight_, 0) - answer.keys.size();
  EndBatch(done);
  if (done > 0 && plan_.refills && state_ == State::kRunning && sources_ && next_source_ > 0)
    (*sources_)[next_source_ - 1].monitor->refill_marks().Leave(monitor_.server().id);
  if (done > 0 || progressed_at_ == Instant()) progressed_at_ = loop_.now();
  if (retries_.empty())
    retry_at_ = loop_.now() + std::clamp<Duration>((loop_.now() - progressed_at_) / 8,
                                                   kJobPause / 4, 10 * kJobPause);
  retries_.insert(answer.keys.begin(), answer.keys.end());
  if (keys_left() == 0) progressed_at_ = {};
  context_.monitors.status_changed |= keys_left() == 0;
  timer_.ArmAfter({});
}

// A restart or a flush has taken the lock along with whatever was copied.
void ScanJob::Finish(bool flushes) {
  if (skipped_source_ && plan_.refills) {
    Become(State::kImpossible, kRecheckPause);
    return timer_.ArmAt(check_at_);
  }
  std::vector<Request> requests = {LockRequest(Command::kTouch)};
  if (flushes) requests = {{.command = Command::kFlushAll}, LockRequest(Command::kAdd)};
  Send(std::move(requests), [this](const ControlConnection::Result& result) {
    if (!result.succeeded.contains(0)) return Become(State::kDue, kJobPause);
    MarkDone();
  });
}

// The lock goes last, so that whoever takes it next finds the mark.
void ScanJob::MarkDone() {
  std::vector<Request> requests;
  requests.reserve(plan_.outdated_marks.size() + 2);
  for (const std::string& mark : plan_.outdated_marks)
    requests.push_back({.command = Command::kDelete, .key = mark});
  requests.push_back({.command = Command::kSet, .key = plan_.mark, .ttl = plan_.mark_ttl_seconds});
  requests.push_back({.command = Command::kDelete, .key = lock_});
  Send(std::move(requests), [this](const ControlConnection::Result& /*result*/) {
    if (next_source_ > 0)
      LogInfo(
          fmt::format("pool {}: server {} {}", context_.pool, monitor_.server().id, plan_.what));
    BecomeDone();
  });
}

}  // namespace carpool
