#include "tests/history/linearizer.h"

#include <algorithm>
#include <bitset>
#include <map>
#include <set>
#include <unordered_set>
#include <utility>

namespace carpool::history {
namespace {

using Set = std::bitset<kMaxEventsOfKey>;

class Search {
 public:
  Search(std::span<const Event> events, bool forgets) : forgets_(forgets) {
    std::set<uint32_t> seen;
    for (const Event& event : events) seen.insert(event.value.begin(), event.value.end());
    // A write of unknown outcome that nobody read is left out. All that it can have done is to be
    // there for a command that does not look at the value, or to make the cache forget.
    for (const Event& event : events) {
      if (event.certain() || seen.contains(event.number)) {
        if (event.verb != Verb::kGet || event.result == Result::kOk || !forgets)
          events_.push_back(&event);
      } else if (event.verb != Verb::kGet) {
        ghosts_since_ = std::min(ghosts_since_, event.sent);
      }
    }
    for (const Event* event : events_) {
      Set& before = predecessors_.emplace_back();
      for (size_t i = 0; i < events_.size(); ++i)
        before[i] = events_[i]->certain() && Precedes(*events_[i], *event);
    }
  }

  bool Run(const Set& taken, const Value& state) {
    if (taken.count() == events_.size()) return true;
    if (!tried_[state].insert(taken).second) return false;
    // What only looks, and fits now, can be no better placed later. So it needs no search.
    for (size_t i = 0; i < events_.size(); ++i) {
      if (MayBeNext(i, taken) && OnlyLooks(*events_[i]) && Apply(*events_[i], state) == state)
        return Run(Set(taken).set(i), state);
    }
    for (size_t i = 0; i < events_.size(); ++i) {
      if (!MayBeNext(i, taken)) continue;
      const std::optional<Value> next = Apply(*events_[i], state);
      if (next && Run(Set(taken).set(i), *next)) return true;
    }
    return false;
  }

 private:
  bool MayBeNext(size_t index, const Set& taken) const {
    return !taken[index] && (predecessors_[index] & ~taken).none();
  }

  static bool OnlyLooks(const Event& event) {
    return event.verb == Verb::kGet || event.verb == Verb::kTouch ||
           event.result == Result::kAbsent || event.result == Result::kRefused;
  }

  // The state after the event, or null if it cannot happen in this one. Empty is absent.
  std::optional<Value> Apply(const Event& event, Value state) const {
    const auto only_if = [](bool possible, Value next) {
      return possible ? std::optional(std::move(next)) : std::nullopt;
    };
    const bool may_be_absent = state.empty() || forgets_;
    const bool haunted = ghosts_since_ <= event.done;
    const bool may_be_present = !state.empty() || haunted;
    if (event.result == Result::kAbsent) return only_if(may_be_absent, {});
    if (event.result == Result::kRefused) {
      if (event.missed != kNever) return state;
      return only_if(may_be_present &&
                         (event.verb != Verb::kCas || state != event.value || haunted || forgets_),
                     state);
    }
    switch (event.verb) {
      case Verb::kGet: return only_if(state == event.value, state);
      case Verb::kSet: return Value{event.number};
      case Verb::kAdd: return only_if(may_be_absent, {event.number});
      case Verb::kReplace: return only_if(may_be_present, {event.number});
      case Verb::kCas: return only_if(state == event.value, {event.number});
      case Verb::kTouch: return only_if(may_be_present, state);
      case Verb::kDelete: return Value();
      default: break;
    }
    if (!may_be_present) return {};
    if (state.empty()) state.push_back(0);
    // A sum does not keep the order of its terms.
    state.insert(event.verb == Verb::kIncr
                     ? std::upper_bound(state.begin() + 1, state.end(), event.number)
                     : state.end(),
                 event.number);
    return state;
  }

  bool forgets_;
  Time ghosts_since_ = kNever;
  std::vector<const Event*> events_;
  std::vector<Set> predecessors_;
  std::map<Value, std::unordered_set<Set>> tried_;
};

}  // namespace

bool IsLinearizable(std::span<const Event> events, bool forgets) {
  return Search(events, forgets).Run({}, {});
}

}  // namespace carpool::history
