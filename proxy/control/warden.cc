#include "proxy/control/warden.h"

#include <fmt/core.h>

#include <utility>

#include "proxy/io/log.h"

namespace carpool {
namespace {

constexpr size_t kInstalmentKeys = 4096;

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
      poll_talk_(office.loop, [this](const Conversation::Result& result) { OnPolled(result); }),
      poll_timer_(office.loop, [this] { Poll(); }) {}

void Warden::Assign(const Topology::Server& server) {
  const bool arrives = !std::exchange(on_duty_, true);
  const bool moved = server.addresses != server_.addresses;
  const bool was_unresolved = server_.addresses.empty();
  server_ = server;
  for (Conversation* talk : {&talk_, &poll_talk_})
    talk->set_peer({server.host, server.security.secrets});
  if (moved) poll_talk_.HangUp();
  if (arrives && ledger_.clear() && !server.addresses.empty()) {
    // Nothing speaks against it, so it need not wait for a probe.
    Recover();
  } else if (arrives || (moved && (was_unresolved || !health_.up()))) {
    health_.Suspend(office_.loop.now());
    Rest();
  }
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

void Warden::Record(const Debt& debt) {
  if (debt.key.empty()) return ledger_.OweFlush();
  if (debt.doubt != 0) {
    ledger_.Doubt(debt.key, debt.doubt);
    office_.status_changed = true;
  }
  // While it is in service the debts are bounded by the writes that wait for their receipts.
  if (health_.up() || ledger_.owed_keys() < office_.max_owed_keys || ledger_.covers(debt.key)) {
    return ledger_.Owe(debt.key);
  }
  const bool flushes = server_.debt_overflow == DebtOverflow::kFlush;
  if (flushes) ledger_.OweFlush();
  if (std::exchange(overflowed_, true)) return;
  LogWarning(fmt::format("server {} is owed more than {} deletes, so it {} when it returns",
                         server_.id, office_.max_owed_keys,
                         flushes ? "will be flushed" : "may serve stale values"));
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
          .owed_keys = ledger_.owed_keys()};
}

// As a task, so that the debts of one turn share an instalment.
void Warden::Run() {
  if (!on_duty_ || talk_.busy() || server_.addresses.empty()) return;
  if (stage_ == Stage::kResting) {
    if (probe_timer_.armed()) return;
    stage_ = Stage::kProbing;
    talk_.Begin(server_.addresses, server_.timeout, {{.command = Command::kVersion}});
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
  if (instalment.flush) {
    LogWarning(fmt::format("flushing server {}", server_.id));
    requests.push_back({.command = Command::kFlushAll});
  }
  const Source source = server_.hears_broadcasts ? Source::kBroadcast : Source::kClient;
  for (const auto* keys : {&instalment.keys, &instalment.doubted_keys}) {
    for (const std::string& key : *keys) requests.push_back(DeleteRequest(key, source));
  }
  if (requests.empty()) return OnResult({});
  talk_.Begin(server_.addresses, server_.timeout, std::move(requests));
}

void Warden::OnResult(const Conversation::Result& result) {
  if (!result.error.empty()) return Fail(result.error);
  for (const std::string& key : ledger_.instalment().doubted_keys)
    office_.acquitted.emplace_back(server_.id, key);
  ledger_.EndInstalment(/*confirmed=*/true);
  Release(in_instalment_);
  office_.status_changed = true;
  if (stage_ == Stage::kProbing) stage_ = Stage::kBacklog;
  if (stage_ == Stage::kClosing) {
    LogInfo(fmt::format("server {} is up", server_.id));
    Recover();
    Poll();
  }
  Schedule();
}

void Warden::Recover() {
  stage_ = Stage::kServing;
  health_.OnRecovery(office_.loop.now());
  overflowed_ = false;
  last_reason_.clear();
  if (ledger_.has_doubt(Ledger::kInheritedDoubt)) doubt_timer_.ArmAfter(kLongestDoubt);
}

void Warden::Fail(const std::string& reason) {
  // Once for the outage, and once more for each new reason that keeps the server out.
  if (std::exchange(last_reason_, reason) != reason) {
    LogWarning(
        fmt::format("server {} {} down: {}", server_.id, health_.up() ? "is" : "stays", reason));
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
  poll_talk_.HangUp();
  bytes_ = 0;  // it may come back empty
  office_.status_changed = true;
}

void Warden::Release(std::vector<Receipt>& receipts) {
  office_.receipts.insert(office_.receipts.end(), receipts.begin(), receipts.end());
  receipts.clear();
}

void Warden::Poll() {
  if (!server_.memory_poll || !health_.up()) return poll_talk_.HangUp();
  poll_timer_.ArmAfter(*server_.memory_poll);
  if (poll_talk_.busy()) return;
  poll_talk_.Begin(server_.addresses, server_.timeout, {{.command = Command::kStats}});
}

// A failed poll is no evidence: only traffic takes a server out.
void Warden::OnPolled(const Conversation::Result& result) {
  if (!result.error.empty() || result.bytes == bytes_) return;
  (bytes_ == 0 ? office_.status_changed : office_.figures_changed) = true;
  bytes_ = result.bytes;
}

}  // namespace carpool
