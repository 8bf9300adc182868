// Properties of the coalescer, the window, placement and shares, in one file because RapidCheck is
// slow to compile. The seed is fixed; RC_PARAMS="seed=7 max_success=10000" tries others.
#include <rapidcheck.h>

#include <algorithm>
#include <cmath>
#include <cstdlib>
#include <iostream>

#include "balancer/hash.h"
#include "balancer/placement.h"
#include "balancer/shares.h"
#include "batching/coalescer.h"
#include "batching/sliding_window.h"

// RC_ASSERT would instantiate templates for the types of each comparison.
#define REQUIRE(condition) RC_ASSERT(static_cast<bool>(condition))

namespace carpool {
namespace {

using std::chrono::microseconds;
using Instant = SlidingWindow::Instant;
using Members = std::vector<Placement::Member>;

// Inclusive. A failure shrinks it towards `least`.
int Draw(int least, int most) {
  return *rc::gen::resize(rc::kNominalSize, rc::gen::inRange(least, most + 1));
}

// Requests, and a server that counts the changes to each key in the order in which they are sent.
class CoalescerModel {
 public:
  CoalescerModel(int keys, int requests) : queued_changes_(keys), sent_changes_(keys) {
    const std::string padding(Draw(0, 1) * 240, 'k');
    for (int i = 0; i < keys; ++i) keys_.push_back(padding + std::to_string(i));
    trips_.reserve(requests);
  }

  void Add(Command command, int key) {
    Trip& trip = trips_.emplace_back();
    trip.request = {.command = command, .key = keys_[key]};
    trip.hash = Hash(keys_[key]) & hash_mask_;
    trip.key = key;
    trip.changes_before = Apply(trip, queued_changes_);
    coalescer_.Add(trip);
  }

  // Returns the number of keys sent.
  int Send(int max_keys) {
    if (coalescer_.empty()) return 0;
    RequestQueue sent;
    const Coalescer::Batch batch = coalescer_.Take(max_keys, sent);
    int keys = 0;
    size_t bytes = 0;
    bool needs_cas = false;
    for (QueuedRequest* slot = batch.first; slot != nullptr; slot = slot->next, ++keys) {
      bytes += 1 + slot->request.key.size();
      for (QueuedRequest* queued = slot; queued != nullptr; queued = queued->twin) {
        auto& trip = static_cast<Trip&>(*queued);
        REQUIRE(!std::exchange(trip.sent, true) && trip.request.key == slot->request.key);
        REQUIRE(batch.merged == IsRead(trip.request));
        REQUIRE(Apply(trip, sent_changes_) == trip.changes_before);
        needs_cas |= trip.request.command == Command::kGets;
      }
    }
    REQUIRE(keys == batch.keys && keys <= (batch.merged ? max_keys : 1));
    REQUIRE(keys <= Coalescer::kMaxBatchKeys && bytes <= Coalescer::kMaxBatchBytes);
    REQUIRE(batch.with_cas == needs_cas);
    return keys;
  }

  bool AllSent() const { return std::ranges::all_of(trips_, &Trip::sent); }

 private:
  struct Trip : QueuedRequest {
    int key = 0;
    int changes_before = 0;
    bool sent = false;
  };

  // Returns the changes that the trip's key had seen.
  static int Apply(const Trip& trip, std::vector<int>& changes) {
    const int before = changes[trip.key];
    if (trip.request.command == Command::kSet) ++changes[trip.key];
    if (trip.request.command != Command::kFlushAll) return before;
    for (int& count : changes) ++count;
    return before;
  }

  uint64_t hash_mask_ = Draw(0, 3) == 0 ? uint64_t{3} << 32 : UINT64_MAX;  // some keys collide
  std::vector<std::string> keys_;
  std::vector<Trip> trips_;
  std::vector<int> queued_changes_;
  std::vector<int> sent_changes_;
  Coalescer coalescer_;
};

void EveryRequestIsSentOnceAndSeesExactlyTheWritesQueuedBeforeIt() {
  const bool crowded = Draw(0, 4) == 0;  // so that batches fill up
  const int keys = crowded ? 1000 : Draw(1, 8);
  const int steps = crowded ? 500 : Draw(1, 60);
  CoalescerModel model(keys, steps);
  for (int step = 0; step < steps; ++step) {
    const int choice = Draw(0, crowded ? 999 : 15);
    if (choice == 0) model.Send(Draw(1, crowded ? 300 : 4));
    Command command = choice % 4 == 0 ? Command::kGets : Command::kGet;
    if (choice == 1) command = Command::kFlushAll;
    if (choice >= 2 && choice <= 5) command = Command::kSet;
    model.Add(command, Draw(0, keys - 1));
  }
  while (model.Send(1000) > 0) {
  }
  REQUIRE(model.AllSent());
}

void GetsShareOneBatchAndEqualKeysOneSeatDespiteWritesToOthers() {
  constexpr int kReadKeys = 30;
  const int gets = Draw(1, 60);
  CoalescerModel model(kReadKeys + 1, 2 * gets);
  std::vector<bool> asked(kReadKeys);
  for (int i = 0; i < gets; ++i) {
    const int key = Draw(0, kReadKeys - 1);
    asked[key] = true;
    model.Add(Command::kGet, key);
    if (Draw(0, 3) == 0) model.Add(Command::kSet, kReadKeys);
  }
  REQUIRE(model.Send(1000) == std::ranges::count(asked, true));
}

SlidingWindow DrawWindow() {
  const int least = Draw(1, 64);
  const int initial = least + Draw(0, 400);
  return SlidingWindow({least, initial, initial + Draw(0, 400)});
}

void TheWindowKeepsItsLimitsGrowsOnlyWhenFullAndShrinksOnceARoundTrip() {
  SlidingWindow window = DrawWindow();
  std::vector<std::pair<int, Instant>> flights;
  Instant now;
  Instant last_full = Instant::min();
  Instant last_cut = Instant::min();
  int in_flight = 0;
  for (int steps = Draw(1, 100); steps > 0; --steps) {
    now += microseconds(1 << Draw(0, 18));
    const int before = window.size();
    if (flights.empty() || (window.Room() > 0 && Draw(0, 1) == 0)) {
      flights.emplace_back(std::min(window.Room(), Draw(1, 256)), now);
      in_flight += flights.back().first;
      window.OnSent(flights.back().first, now);
      if (in_flight >= before) last_full = now;
      REQUIRE(window.size() == before);
    } else {
      std::swap(flights.back(), flights[Draw(0, static_cast<int>(flights.size()) - 1)]);
      const auto [keys, sent] = flights.back();
      flights.pop_back();
      in_flight -= keys;
      const bool lost = Draw(0, 9) == 9;
      lost ? window.OnLoss(keys, sent, now) : window.OnReply(keys, sent, now);
      REQUIRE(window.size() <= before || (!lost && last_full >= sent));
      const int used = std::min(before, in_flight + keys);
      REQUIRE(window.size() >= before || (sent >= last_cut && window.size() >= used / 2));
      if (window.size() < before) last_cut = now;
    }
    REQUIRE(window.size() >= window.limits().min_keys && window.size() <= window.limits().max_keys);
    REQUIRE(window.in_flight() == in_flight);
    REQUIRE(window.Room() == std::max(0, window.size() - in_flight));
  }
}

void AFullWindowOnASteadyPathOpensWideAndALossHalvesIt() {
  SlidingWindow window = DrawWindow();
  const microseconds delay(Draw(1, 300'000));
  Instant now;
  for (int trip = 0; trip < 30; ++trip, now += delay) {
    const int keys = window.Room();
    window.OnSent(keys, now);
    window.OnReply(keys, now, now + delay);
  }
  REQUIRE(window.size() == window.limits().max_keys);
  window.OnSent(1, now);
  window.OnLoss(1, now, now + delay);
  REQUIRE(window.size() == std::max(window.limits().min_keys, window.limits().max_keys / 2));
}

Members DrawMembers() {
  Members members(Draw(2, 18));
  const int network = Draw(0, 255);
  const int heaviest = Draw(1, 4);
  for (size_t i = 0; i < members.size(); ++i) {
    members[i] = {"10.0." + std::to_string(network) + "." + std::to_string(i) + ":11211",
                  static_cast<uint32_t>(Draw(1, heaviest))};
  }
  return members;
}

// Requires that no key changes its server, but to or from `changed`.
void RequireOnlyMovesOf(const std::string& changed, const Members& before, const Members& after) {
  const Placement old_placement(before);
  const Placement new_placement(after);
  for (uint64_t i = 0; i < 4096; ++i) {
    const std::string& from = before.at(old_placement.Pick(RendezvousScore(0, i))).name;
    const std::string& to = after.at(new_placement.Pick(RendezvousScore(0, i))).name;
    if (from != to) REQUIRE(from == changed || to == changed);
  }
}

void ReorderingMovesNoKeyAndChangingAServerMovesOnlyItsOwn() {
  const Members before = DrawMembers();
  Members after = before;
  for (int i = static_cast<int>(after.size()) - 1; i > 0; --i)
    std::swap(after[i], after[Draw(0, i)]);
  const std::string changed = after.back().name;
  after.back().weight = Draw(0, 8);
  if (after.back().weight == 0) after.pop_back();
  RequireOnlyMovesOf(changed, before, after);
}

void SimilarKeysAreSpreadInProportionToWeight() {
  constexpr int kKeys = 20'000;
  const Members members = DrawMembers();
  const Placement placement(members);
  const std::string prefix(Draw(0, 240), 'k');
  std::vector<int> counts(members.size());
  for (int i = 0; i < kKeys; ++i) ++counts.at(placement.Pick(Hash(prefix + std::to_string(i))));
  double total_weight = 0;
  for (const Placement::Member& member : members) total_weight += member.weight;
  for (size_t i = 0; i < members.size(); ++i) {
    // Both the slots and the keys are dealt by chance.
    const double share = members[i].weight / total_weight;
    const double deviation =
        std::sqrt(share * (1 - share) * (1.0 / kKeys + 1.0 / Placement::kSlots));
    REQUIRE(std::abs(counts[i] / double{kKeys} - share) < 6 * deviation);
  }
}

void SharesAddUpKeepTheFloorAndFollowTheScoresAboveIt() {
  constexpr double kRounding = 1e-9;
  std::vector<uint64_t> bytes(Draw(1, 12));
  for (uint64_t& used : bytes) used = static_cast<uint64_t>(Draw(0, 7)) << Draw(0, 40);
  const Score score = Draw(0, 4) == 0 ? LogScore() : PowerScore(Draw(0, 8) / 4.0);
  const double min_percent = Draw(0, 60) / 2.0;
  const std::vector<double> shares = ComputeShares(bytes, score, min_percent);
  REQUIRE(shares.size() == bytes.size());

  const double floor = std::min(min_percent / 100, 1.0 / bytes.size());
  const size_t fullest = std::ranges::max_element(bytes) - bytes.begin();
  const double top_score = score(bytes[fullest]);
  double sum = 0;
  for (size_t i = 0; i < bytes.size(); ++i) {
    const double earned = shares[fullest] * (top_score == 0 ? 1 : score(bytes[i]) / top_score);
    REQUIRE(std::abs(shares[i] - std::max(floor, earned)) < kRounding);
    sum += shares[i];
  }
  REQUIRE(std::abs(sum - 1) < kRounding);
}

void SharesAddUpWhateverAScoreReturns() {
  const std::vector<double> scores = {0, 1, -1, 5e-324, 1e-300, 1.7e308, INFINITY, NAN};
  std::vector<uint64_t> picks(Draw(1, 12));
  for (uint64_t& pick : picks) pick = Draw(0, static_cast<int>(scores.size()) - 1);
  const Score score = [&](double pick) { return scores[static_cast<size_t>(pick)]; };
  double sum = 0;
  for (const double share : ComputeShares(picks, score, Draw(-1, 30))) {
    REQUIRE(share >= 0);
    sum += share;
  }
  REQUIRE(std::abs(sum - 1) < 1e-9);
}

// A property that is `cost` times as slow as the others is tried that much less often.
bool Holds(const char* name, void (*property)(), int cost) {
  rc::detail::TestParams params = rc::detail::configuration().testParams;
  params.maxSuccess = std::max(1, params.maxSuccess / cost);
  const auto result =
      rc::detail::checkTestable([=] { property(); }, rc::detail::TestMetadata{name, name}, params);
  std::cerr << name << ": ";
  rc::detail::printResultMessage(result, std::cerr);
  std::cerr << '\n';
  return result.is<rc::detail::SuccessResult>();
}

#define HOLDS(property, cost) Holds(#property, property, cost)

bool AllHold() {
  bool all = HOLDS(EveryRequestIsSentOnceAndSeesExactlyTheWritesQueuedBeforeIt, 1);
  all &= HOLDS(GetsShareOneBatchAndEqualKeysOneSeatDespiteWritesToOthers, 1);
  all &= HOLDS(TheWindowKeepsItsLimitsGrowsOnlyWhenFullAndShrinksOnceARoundTrip, 1);
  all &= HOLDS(AFullWindowOnASteadyPathOpensWideAndALossHalvesIt, 1);
  all &= HOLDS(ReorderingMovesNoKeyAndChangingAServerMovesOnlyItsOwn, 15);
  all &= HOLDS(SimilarKeysAreSpreadInProportionToWeight, 15);
  all &= HOLDS(SharesAddUpKeepTheFloorAndFollowTheScoresAboveIt, 1);
  all &= HOLDS(SharesAddUpWhateverAScoreReturns, 1);
  return all;
}

}  // namespace
}  // namespace carpool

int main() {  // NOLINT(bugprone-exception-escape): ending on one fails the test, as it should
  setenv("RC_PARAMS", "seed=1 max_success=100", /*overwrite=*/0);
  return carpool::AllHold() ? 0 : 1;
}
