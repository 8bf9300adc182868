// Tries its children in turn, with any command, until one gives a reply that is not an error.
//
// Unlike `failover` it goes by replies and not by health, as mcrouter's FailoverRoute, LatestRoute
// and RandomRoute do. A write that may have been applied is not repeated unless that is harmless.
// The children that did not decide a write lose the key.
#include <fmt/core.h>

#include <array>

#include "balancer/hash.h"
#include "proxy/routing/invalidation.h"
#include "proxy/routing/requests.h"
#include "proxy/routing/route_reader.h"
#include "proxy/routing/severity.h"
#include "proxy/runtime/machine.h"

namespace carpool {
namespace {

struct FailoverTerms {
  size_t tries = SIZE_MAX;
  bool starts_at_random = false;
  // By command, a bit for each Severity that it does not fail over on.
  std::array<uint8_t, kClassicCommands> passed_on{};
};

class ErrorFailoverRoute final : public SingleWriterRoute, Continuation {
 public:
  ErrorFailoverRoute(RouteContext& context, Routes children, const std::vector<RouteChild>& specs,
                     const FailoverTerms& terms)
      : SingleWriterRoute(context, std::move(children), specs), terms_(terms) {}

  void Send(Operation& operation) override {
    ForgetMisses(operation);
    if (!IsRetrieval(ClassicCommand(operation.request))) return Write(operation).Start();
    operation.context.may_retry &= terms_.tries == 1;
    Read(operation, 0);
  }

 private:
  Route& ChildFor(const Operation& operation, size_t attempt) const {
    const size_t first =
        terms_.starts_at_random ? CombineHashes(operation.context.draw, operation.hash) >> 32 : 0;
    return *children_[(first + attempt) % children_.size()];
  }

  bool FailsOver(const Operation& operation, size_t attempt) const {
    return attempt + 1 < terms_.tries && operation.worth_retrying() && IsFailoverError(operation) &&
           (terms_.passed_on[CommandIndex(operation.request)] &
            (1U << static_cast<int>(SeverityOf(operation)))) == 0;
  }

  void Read(Operation& operation, uint32_t attempt) {
    operation.Then(*this, attempt);
    ChildFor(operation, attempt).Send(operation);
  }

  void OnDone(Operation& operation, uint32_t attempt) override {
    if (!FailsOver(operation, attempt)) return operation.Finish();
    operation.Rewind();
    Read(operation, attempt + 1);
  }

  Coroutine Write(Operation& operation) {
    RouteList others(children_.begin(), children_.end());
    for (size_t attempt = 0;; ++attempt) {
      Route& child = ChildFor(operation, attempt);
      co_await Ask(child, operation);
      const bool may_be_applied = operation.failed() && operation.attempt.sent;
      const bool decided =
          !FailsOver(operation, attempt) || (may_be_applied && !IsRepeatable(operation.request));
      // One that failed is owed a delete already.
      if (decided || operation.failed()) others.erase(std::ranges::find(others, &child));
      if (decided) {
        co_await Settle(operation, child, others);
        co_return operation.Finish();
      }
      operation.Rewind();
    }
  }

  FailoverTerms terms_;
};

uint8_t ReadErrorsPassedOn(const Field& list) {
  constexpr auto kNames =
      std::to_array<std::string_view>({"down", "timeout", "busy", "error", "none"});
  unsigned passed_on = UINT8_MAX;
  for (const Field& item : list.Items()) {
    const size_t index = std::ranges::find(kNames, item.Text()) - kNames.begin();
    if (index == kNames.size()) item.Reject("expected down, timeout, busy, error or none");
    passed_on &= ~(1U << (static_cast<size_t>(Severity::kDown) + index));
  }
  return passed_on;
}

void ReadFailoverErrors(const Field& errors, FailoverTerms& terms) {
  if (!errors.is_map()) return terms.passed_on.fill(ReadErrorsPassedOn(errors));
  for (const Field& entry : errors.Entries()) {
    const CommandSet commands = ReadCommands(entry, entry.name());
    for (size_t i = 0; i < commands.size(); ++i) {
      if (commands[i]) terms.passed_on[i] = ReadErrorsPassedOn(entry);
    }
  }
}

void ShuffleByHost(std::vector<RouteChild>& children, const std::string& salt) {
  const uint64_t seed = Hash(HostName() + salt);
  for (size_t i = 1; i < children.size(); ++i)
    std::swap(children[i], children[RendezvousScore(seed, i) % (i + 1)]);
}

}  // namespace

RouteSpec ReadErrorFailover(RouteReader& reader) {
  FailoverTerms terms;
  std::string order = "listed";
  const std::vector<Field> fields = reader.Keys({"children", "errors", "order", "salt", "tries"});
  for (const Field& field : fields) {
    if (field.name() == "errors") ReadFailoverErrors(field, terms);
    if (field.name() == "tries") field.Check(ReadCount(field.Text(), 1, INT32_MAX, terms.tries));
    if (field.name() != "order") continue;
    order = field.Text();
    if (order != "listed" && order != "by_host" && order != "random")
      field.Reject("expected listed, by_host or random");
  }
  std::vector<RouteChild> children = reader.Children(1);
  const Field* salt = Find(fields, "salt");
  if (salt != nullptr && order != "by_host") salt->Reject("this needs 'order: by_host'");
  if (order == "by_host") ShuffleByHost(children, salt == nullptr ? "" : salt->Text());
  terms.starts_at_random = order == "random";
  terms.tries = std::min(terms.tries, children.size());
  return {.summary = fmt::format("error failover; up to {} are tried in turn, from {}", terms.tries,
                                 terms.starts_at_random ? "any one" : "the first"),
          .roles = role::kSeveralHomes | role::kHiddenErrors,
          .children = children,
          .orders_deletes = true,
          .build = Builds<ErrorFailoverRoute>(children, terms),
          .blurs_replies = terms.starts_at_random ? "an error_failover in random order" : ""};
}

}  // namespace carpool
