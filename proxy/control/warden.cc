#include "proxy/control/warden.h"

#include <fmt/core.h>

#include <algorithm>
#include <utility>

#include "proxy/control/shortcomings.h"
#include "proxy/io/log.h"

namespace carpool {
namespace {

constexpr size_t kInstalmentKeys = 4096;
constexpr Duration kShortestRefusalPause = std::chrono::milliseconds(250);
constexpr Duration kLongestRefusalPause = std::chrono::seconds(10);

constexpr const char* kFlushAdvice =
    "it is owed a flush_all, which it refuses. Restart it empty; or set debt_overflow: "
    "accept_stale, if what it holds is harmless";
constexpr const char* kFlushAdviceForProxy =
    "it is owed a flush_all, which it refuses. Let it take one (allow_flush: true); or flush the "
    "servers behind it, and set debt_overflow: accept_stale";

}  // namespace

Warden::Warden(Office& office, const std::string& id)
    : Task(office.loop, Phase::kUpstreams),
      office_(office),
      server_{.id = id},
      health_(office.loop.now()),
      ledger_(id, office.journal),
      talk_(office.loop, [this](const Conversation::Result& result) { OnResult(result); }),
      probe_timer_(office.loop, [this] { Schedule(); }),
      doubt_timer_(office.loop, [this] { OnDoubtSettled(Ledger::kInheritedDoubt); }),
      refusal_timer_(office.loop, [this] { OnDoubtSettled(Ledger::kRefusalDoubt); }),
      unrecorded_at_(office.loop.now()),
      survey_(office.loop, [this](const std::string& error) { OnSurveyed(error); }),
      poll_timer_(office.loop, [this] { Poll(); }) {}

void Warden::Assign(const Topology::Server& server) {
  const bool arrives = !std::exchange(on_duty_, true);
  const bool moved = server.addresses != server_.addresses;
  const bool was_unresolved = server_.addresses.empty();
  server_ = server;
  talk_.set_peer({server.host, server.security.secrets});
  if (moved) survey_.HangUp();
  if (arrives && ledger_.clear() && !server.addresses.empty()) {
    // Nothing speaks against it, so it need not wait for a probe.
    Recover();
  } else if (arrives || (moved && (was_unresolved || !health_.up()))) {
    health_.Suspend(office_.loop.now());
    Rest();
  }
  UpdateNotes();
  Poll();
}

void Warden::Relieve() {
  on_duty_ = false;
  health_.Suspend(office_.loop.now());
  Rest();
}

void Warden::OnOutage(const Outage& outage) {
  if (on_duty_ && health_.up() && outage.outages_seen == health_.outages()) Fail(outage.reason);
}

void Warden::OnOverflow(const Overflow& overflow) {
  overflow_note_ =
      fmt::format("has answered '{}', so it is asked for fewer keys at a time", overflow.words);
  UpdateNotes();
}

void Warden::OnDebt(const Debt& debt) {
  Record(debt);
  office_.figures_changed = true;
  // A broadcast waits only to keep the debt of a server in service within bounds.
  const bool waits = on_duty_ && (stage_ == Stage::kServing || stage_ == Stage::kClosing) &&
                     (!debt.broadcast || ledger_.owed_keys() > office_.max_owed_keys);
  (waits ? held_ : office_.receipts).push_back(debt.receipt);
  Schedule();
}

void Warden::Owe(const std::string& key) {
  Record({.key = key});
  office_.figures_changed = true;
  Schedule();
}

void Warden::OweFlush() {
  ledger_.OweFlush();
  unrecorded_at_ = office_.loop.now();
}

void Warden::Record(const Debt& debt) {
  if (debt.key.empty()) return OweFlush();
  if (debt.doubt != 0) {
    ledger_.Doubt(debt.key, debt.doubt);
    office_.status_changed = true;
  }
  // While it is in service the debts are bounded by the writes that wait for their receipts.
  if (health_.up() || ledger_.owed_keys() < office_.max_owed_keys || ledger_.covers(debt.key)) {
    return ledger_.Owe(debt.key);
  }
  OnTooManyDebts();
}

void Warden::OnTooManyDebts() {
  const bool flushes = server_.debt_overflow == DebtOverflow::kFlush;
  if (flushes) OweFlush();
  if (std::exchange(overflowed_, true)) return;
  const char* fate = ledger_.refuses_flush() ? "must be empty" : "will be flushed";
  LogWarning(fmt::format("server {} is owed more than {} deletes, so it {} when it returns",
                         server_.id, office_.max_owed_keys,
                         flushes ? fate : "may serve stale values"));
}

void Warden::OnDoubtSettled(uint64_t doubt) {
  ledger_.Settle(doubt);
  Schedule();
}

ServerStatus Warden::Status() {
  return {.up = health_.up(),
          .outages = health_.outages(),
          .up_since = health_.up_since(),
          .in_doubt = ledger_.InDoubt(),
          .owed_keys = ledger_.owed_keys(),
          .traits = traits_,
          .usage = usage_,
          .notes = notes_};
}

// As a task, so that the debts of one turn share an instalment.
void Warden::Run() {
  if (!on_duty_ || talk_.busy() || stage_ == Stage::kProbing || server_.addresses.empty()) return;
  if (stage_ == Stage::kResting) {
    if (probe_timer_.armed()) return;
    stage_ = Stage::kProbing;
    survey_.Begin(server_);
  } else if (stage_ == Stage::kBacklog || ledger_.due()) {
    Repay();
  } else {
    talk_.HangUp();
  }
}

void Warden::Repay() {
  // New debts wait behind the last instalment, or under steady writes there would be no last.
  if (stage_ == Stage::kBacklog && ledger_.owed_keys() <= kInstalmentKeys) stage_ = Stage::kClosing;
  const Ledger::Instalment& instalment =
      ledger_.BeginInstalment(stage_ == Stage::kBacklog ? kInstalmentKeys : ledger_.owed_keys());
  in_instalment_ = std::exchange(held_, {});

  std::vector<Request> requests;
  if (instalment.flush && traits_.takes_flush) {
    if (!refused_last_flush_) LogWarning(fmt::format("flushing server {}", server_.id));
    requests.push_back({.command = Command::kFlushAll});
  }
  const Source source = server_.hears_broadcasts ? Source::kBroadcast : Source::kClient;
  for (const auto* keys : {&instalment.keys, &instalment.doubted_keys}) {
    for (const std::string& key : *keys) requests.push_back(DeleteFor(traits_, key, source));
  }
  if (requests.empty()) return OnResult({});
  talk_.Begin(server_.addresses, server_.timeout, std::move(requests));
}

void Warden::OnResult(const Conversation::Result& result) {
  if (!result.error.empty()) return Fail(result.error);
  const bool flush_refused = NoteRefusals(result);
  ledger_.EndInstalment(/*confirmed=*/true, flush_refused);
  office_.status_changed = true;
  // It still gets its deletes, with each probe.
  if (flush_refused && (stage_ != Stage::kBacklog || ledger_.owed_keys() == 0))
    return Fail(traits_.is_proxy ? kFlushAdviceForProxy : kFlushAdvice);
  Release(in_instalment_);
  if (stage_ == Stage::kClosing) {
    LogInfo(fmt::format("server {} is up", server_.id));
    Recover();
    Poll();
  }
  Schedule();
}

bool Warden::NoteRefusals(const Conversation::Result& result) {
  const Ledger::Instalment& instalment = ledger_.instalment();
  size_t place = 0;
  if (instalment.flush) {
    refused_last_flush_ = traits_.takes_flush && result.refusals.contains(place++);
    NoteWhetherItFlushes(traits_.takes_flush && !refused_last_flush_);
  }
  const bool flush_refused = instalment.flush && ledger_.refuses_flush();
  bool too_many = false;
  for (const auto* keys : {&instalment.keys, &instalment.doubted_keys}) {
    const bool doubted = keys == &instalment.doubted_keys;
    for (const std::string& key : *keys) {
      const auto refusal = result.refusals.find(place++);
      if (refusal == result.refusals.end()) {
        if (doubted) office_.acquitted.emplace_back(server_.id, key);
      } else if (doubted || ledger_.doubted_keys() <= office_.max_owed_keys) {
        ledger_.Doubt(key, Ledger::kRefusalDoubt);
        RetryRefusedDeletes(refusal->second);
      } else {
        too_many = true;
      }
    }
  }
  if (!refusal_timer_.armed()) refusal_pause_ = {};
  if (too_many) OnTooManyDebts();
  return flush_refused;
}

void Warden::RetryRefusedDeletes(const std::string& words) {
  if (refusal_timer_.armed()) return;
  if (refusal_pause_ == Duration()) {
    LogWarning(fmt::format(
        "server {} answers a delete with '{}'; such keys read as misses until it takes one",
        server_.id, words));
  }
  refusal_pause_ = std::clamp(2 * refusal_pause_, kShortestRefusalPause, kLongestRefusalPause);
  refusal_timer_.ArmAfter(refusal_pause_);
}

void Warden::NoteWhetherItFlushes(bool flushes) {
  // Until now, the ledger has left deletes to a flush.
  if (!flushes && !ledger_.refuses_flush()) unrecorded_at_ = office_.loop.now();
  ledger_.set_refuses_flush(!flushes);
}

void Warden::Recover() {
  stage_ = Stage::kServing;
  health_.OnRecovery(office_.loop.now());
  overflowed_ = false;
  last_reason_.clear();
  UpdateNotes();
  if (ledger_.has_doubt(Ledger::kInheritedDoubt)) doubt_timer_.ArmAfter(kLongestDoubt);
}

void Warden::Fail(const std::string& reason) {
  // Once for the outage, and once more for each new reason that keeps the server out.
  if (std::exchange(last_reason_, reason) != reason) {
    LogWarning(
        fmt::format("server {} {} down: {}", server_.id, health_.up() ? "is" : "stays", reason));
    UpdateNotes();
  }
  health_.OnFailure(office_.loop.now());
  Rest();
}

void Warden::Rest() {
  stage_ = Stage::kResting;
  talk_.HangUp();
  ledger_.EndInstalment(/*confirmed=*/false);
  Release(in_instalment_);
  Release(held_);
  probe_timer_.ArmAt(health_.next_probe());
  doubt_timer_.Cancel();
  survey_.HangUp();
  office_.status_changed = true;
}

void Warden::Release(std::vector<Receipt>& receipts) {
  office_.receipts.insert(office_.receipts.end(), receipts.begin(), receipts.end());
  receipts.clear();
}

void Warden::Poll() {
  if (!health_.up()) return;
  poll_timer_.ArmAfter(server_.poll);
  if (!survey_.busy()) survey_.Begin(server_);
}

void Warden::OnSurveyed(const std::string& error) {
  surveyed_ = true;
  if (error.empty()) {
    const bool was_empty = bytes() == 0;
    office_.usage_changed |= usage_ != survey_.usage();
    if (server_.is_replica && usage_.front() != survey_.usage().front()) {
      (was_empty ? office_.status_changed : office_.figures_changed) = true;
    }
    usage_ = survey_.usage();
    if (std::exchange(traits_, survey_.traits()) != survey_.traits()) UpdateNotes();
    NoteWhetherItFlushes(traits_.takes_flush && !refused_last_flush_);
  }
  // A failed poll is no evidence: only traffic takes a server out.
  if (stage_ != Stage::kProbing) return;
  if (!error.empty()) return Fail(error);
  if (ledger_.owes_flush() && ledger_.refuses_flush() &&
      (server_.debt_overflow == DebtOverflow::kAcceptStale ||
       survey_.HasNothingFrom(unrecorded_at_))) {
    ledger_.CancelFlush();
  }
  stage_ = Stage::kBacklog;
  Schedule();
}

// Each shortcoming is logged when it first appears.
void Warden::UpdateNotes() {
  std::vector<std::string> notes = Shortcomings(server_, traits_);
  if (!overflow_note_.empty()) notes.push_back(overflow_note_);
  for (const std::string& note : notes) {
    if (std::ranges::count(shortcomings_, note) == 0)
      LogWarning(fmt::format("server {} {}", server_.id, note));
  }
  shortcomings_ = notes;
  if (!last_reason_.empty()) notes.insert(notes.begin(), "is down: " + last_reason_);
  notes_ =
      notes.empty() ? nullptr : std::make_shared<const std::vector<std::string>>(std::move(notes));
  office_.status_changed = true;
}

}  // namespace carpool
