#include "tests/history/checker.h"

#include <algorithm>
#include <map>
#include <span>

#include "tests/history/linearizer.h"

namespace carpool::history {
namespace {

using Breach = std::optional<std::string>;

std::string Name(const Event& event) { return "event " + std::to_string(event.number); }

class KeyChecker {
 public:
  KeyChecker(std::span<const Event> events, const Terms& terms) : events_(events), terms_(terms) {}

  Breach Run() const {
    if (events_.size() > kMaxEventsOfKey) return "too many events to check";
    for (const Event& event : events_) {
      if (Breach breach = CheckAnswer(event)) return breach;
      if (Breach breach = CheckRetention(event)) return breach;
      if (Breach breach = CheckCount(event)) return breach;
      if (event.verb != Verb::kGet || event.result != Result::kOk) continue;
      if (Breach breach = CheckOrigin(event)) return breach;
      if (Breach breach = CheckFreshness(event)) return breach;
    }
    // A refused fill deletes, and so does a client that leaves with a lease.
    const bool forgets = terms_.storm_begins != kNever || terms_.leases ||
                         !std::ranges::all_of(events_, &Event::certain);
    if (!terms_.several_homes && !IsLinearizable(events_, forgets))
      return "promises 1 and 2: no order of these events fits one memcached";
    return {};
  }

 private:
  bool InStorm(const Event& event) const {
    return event.done >= terms_.storm_begins && event.sent <= terms_.storm_ends;
  }

  bool MayDisagree(const Event& event) const {
    return terms_.several_homes && terms_.several_proxies && !terms_.only_restarts &&
           InStorm(event);
  }

  // As a replica returns, each proxy may have decided its write on another.
  bool MayHaveHadTwoPrimaries(const Event& write) const {
    return terms_.several_homes && terms_.only_restarts && InStorm(write) &&
           std::ranges::any_of(events_, [&](const Event& other) {
             return other.verb != Verb::kGet && other.proxy != write.proxy &&
                    other.sent <= write.done && write.sent <= other.done;
           });
  }

  const Event* Find(uint32_t number) const {
    const auto found = std::ranges::find(events_, number, &Event::number);
    return found == events_.end() ? nullptr : &*found;
  }

  Breach CheckAnswer(const Event& event) const {
    if (event.result == Result::kError && !InStorm(event))
      return "promise 3: " + Name(event) + " failed with no fault about";
    if (event.answered() && event.done - event.sent > terms_.longest_wait)
      return "promise 3: " + Name(event) + " was answered too late";
    return {};
  }

  // An incr, say, whose server fails under it takes the key along, since it may have been read.
  bool MayRemove(const Event& event) const {
    if (event.verb == Verb::kGet) return false;
    if (event.verb == Verb::kDelete || !event.certain()) return true;
    return event.verb != Verb::kSet && std::ranges::any_of(terms_.server_faults, [&](Time fault) {
             return event.sent <= fault && fault <= event.done;
           });
  }

  Breach CheckRetention(const Event& event) const {
    const bool wins = event.verb == Verb::kAdd && event.result == Result::kOk;
    if (!terms_.retains || (event.result != Result::kAbsent && !wins)) return {};
    for (const Event& store : events_) {
      if (!store.stores() || store.result != Result::kOk || !Precedes(store, event)) continue;
      const auto explains = [&](const Event& other) {
        return MayRemove(other) && !Precedes(event, other) &&
               !(other.certain() && Precedes(other, store)) &&
               (&other != &event || other.verb != Verb::kDelete);
      };
      if (std::ranges::any_of(events_, explains)) continue;
      return "promise 7: " + Name(event) +
             (wins ? " won the lock that " : " missed the value that ") + Name(store) +
             " had stored";
    }
    return {};
  }

  // If neither of two increments of one stored value includes the other, then with equal deltas two
  // clients could have been given the same number. That is allowed only as it is reset.
  Breach CheckCount(const Event& incr) const {
    const auto counts = [this](const Event& it) {
      const auto resets = [&](const Event& other) {
        return (other.stores() || other.verb == Verb::kDelete) &&
               other.result != Result::kRefused && !Precedes(it, other) &&
               !(other.certain() && Precedes(other, it));
      };
      return it.verb == Verb::kIncr && !it.value.empty() && std::ranges::none_of(events_, resets);
    };
    if (!terms_.counts_once || !counts(incr)) return {};
    for (const Event& other : events_) {
      if (counts(other) && other.value.front() == incr.value.front() &&
          std::ranges::count(other.value, incr.number) == 0 &&
          std::ranges::count(incr.value, other.number) == 0)
        return "promise 4: neither " + Name(incr) + " nor " + Name(other) + " counted the other";
    }
    return {};
  }

  Breach CheckOrigin(const Event& read) const {
    if (read.value.empty()) return "promise 1: " + Name(read) + " found a value that nobody stored";
    for (size_t i = 0; i < read.value.size(); ++i) {
      const Event* write = Find(read.value[i]);
      if (write == nullptr || !(i == 0 ? write->stores() : write->extends()) ||
          Precedes(read, *write)) {
        return "promise 1: " + Name(read) + " found a value that is not this key's";
      }
      if (write->certain() && write->result != Result::kOk && !terms_.fans_out)
        return "promise 1: " + Name(read) + " saw " + Name(*write) + ", which was refused";
      if (std::ranges::count(read.value, write->number) > 1)
        return "promise 5: " + Name(read) + " saw " + Name(*write) + " applied twice";
    }
    return {};
  }

  // Whether no value from before `write` may be read after it.
  bool Supersedes(const Event& write) const {
    if (write.verb == Verb::kGet || write.verb == Verb::kTouch) return false;
    if (terms_.cache_aside && write.missed != kNever) return false;
    if (write.result == Result::kError) return write.verb != Verb::kAdd;
    return write.result == Result::kOk ||
           (write.verb == Verb::kDelete && write.result == Result::kAbsent);
  }

  // Only its own proxy keeps a write of unknown outcome from landing late, or not at all.
  bool IsOverBefore(const Event& first, const Event& second) const {
    return Precedes(first, second) && (first.certain() || !terms_.several_proxies);
  }

  // While proxies disagree, one may build on a value that the other has replaced elsewhere, or copy
  // it from a warm pool. That then lives as long as any value.
  bool MayHaveBeenRevived(const Event& read, const Event& write) const {
    if (!MayDisagree(write)) return false;
    return terms_.warms || std::ranges::any_of(events_, [&](const Event& other) {
             return other.extends() && InStorm(other) &&
                    std::ranges::count(read.value, other.number) > 0;
           });
  }

  Breach CheckFreshness(const Event& read) const {
    if (MayDisagree(read)) return {};
    const Event& source = *Find(read.value.front());
    for (const Event& write : events_) {
      if (!Supersedes(write) || std::ranges::count(read.value, write.number) > 0 ||
          !IsOverBefore(write, read) || MayHaveHadTwoPrimaries(write))
        continue;
      // A fill is as old as its miss.
      const bool voided = terms_.leases && terms_.guards_fills && source.missed != 0 &&
                          source.missed < write.sent && !write.extends() &&
                          (!terms_.leases_by_key || write.verb == Verb::kDelete);
      if ((voided || IsOverBefore(source, write)) && !MayHaveBeenRevived(read, write)) {
        return "promises 2 and 4: " + Name(read) + " found a value that " + Name(write) +
               " had replaced";
      }
    }
    return {};
  }

  std::span<const Event> events_;
  const Terms& terms_;
};

}  // namespace

std::optional<std::string> Check(const std::vector<Event>& events, const Terms& terms) {
  std::map<uint32_t, std::vector<Event>> by_key;
  for (Event event : events) {
    if (terms.leases_by_key && event.result == Result::kRefused && event.verb != Verb::kCas)
      event.missed = 0;
    by_key[event.key].push_back(event);
  }
  for (const auto& [key, of_key] : by_key) {
    Breach breach = KeyChecker(of_key, terms).Run();
    if (!breach) continue;
    *breach += "\nnumber key proxy connection verb result sent done missed value";
    for (const Event& event : of_key) *breach += "\n" + Spell(event);
    return breach;
  }
  return {};
}

}  // namespace carpool::history
