// Which replica of a key a request goes to.
#pragma once

#include <span>
#include <vector>

#include "balancer/hash.h"
#include "proxy/routes/replica/sub_requests.h"
#include "proxy/routing/route_spec.h"

namespace carpool {

class ReplicaChoice {
 public:
  static constexpr uint32_t kNone = UINT32_MAX;

  // `in_order` ranks them as listed, for every key.
  ReplicaChoice(Routes replicas, bool in_order)
      : replicas_(std::move(replicas)), in_order_(in_order) {}

  void set_shares(std::vector<double> shares) { shares_ = std::move(shares); }
  uint32_t size() const { return replicas_.size(); }
  Route& operator[](uint32_t replica) const { return *replicas_[replica]; }

  // In an order that all proxies agree on.
  Replicas Ranked(const Operation& operation) const {
    Replicas ranked(replicas_.begin(), replicas_.end());
    if (!in_order_)
      std::ranges::sort(ranked, std::greater(), [&](const Route* it) {
        return RendezvousScore(it->name_hash, operation.hash);
      });
    return ranked;
  }

  // The first of that order, dead or alive.
  uint32_t Top(const Operation& operation) const {
    return FirstThat(operation, [](uint32_t /*replica*/) { return true; });
  }
  // The first that serves the key and is not `avoided`.
  uint32_t First(const Operation& operation, uint32_t avoided = kNone) const {
    return FirstThat(operation,
                     [&](uint32_t i) { return i != avoided && replicas_[i]->Serves(operation); });
  }

  // By share alone. The same draw picks the same replica for all keys of a get.
  uint32_t Draw(const Operation& operation) const {
    double point = Fraction(operation.context.draw);
    uint32_t drawn = 0;
    for (const double share : std::span(shares_).first(size() - 1)) {
      point -= share;
      drawn += static_cast<uint32_t>(point >= 0);
    }
    return drawn;
  }

  // One that serves the key and is not `avoided`, nor slow if there is such a one. Each candidate
  // in turn takes the pick from those before it in proportion to its share.
  uint32_t Other(const Operation& operation, uint32_t avoided, bool even_slow = false) const {
    uint32_t picked = kNone;
    double total = 0;
    for (uint32_t i = 0; i < size(); ++i) {
      if (i == avoided || !replicas_[i]->Serves(operation) || (!even_slow && IsSlow(operation, i)))
        continue;
      total += shares_[i];
      const double point =
          Fraction(static_cast<uint32_t>(CombineHashes(operation.context.draw, i)));
      if (picked == kNone || point * total < shares_[i]) picked = i;
    }
    return picked == kNone && !even_slow ? Other(operation, avoided, true) : picked;
  }

  bool IsSlow(const Operation& operation, uint32_t replica) const {
    const Duration delay = replicas_[replica]->AvailabilityOf(operation).delay;
    return delay > kSlowMargin && std::ranges::any_of(replicas_, [&](const Route* other) {
             const Availability it = other->AvailabilityOf(operation);
             return it.homes > 0 && delay > 2 * it.delay + kSlowMargin;
           });
  }

 private:
  static double Fraction(uint32_t draw) { return draw * 0x1p-32; }

  uint32_t FirstThat(const Operation& operation, const auto& qualifies) const {
    uint32_t first = kNone;
    uint64_t highest = 0;
    for (uint32_t i = 0; i < size(); ++i) {
      const uint64_t score =
          in_order_ ? size() - i : RendezvousScore(replicas_[i]->name_hash, operation.hash);
      if (score < highest || !qualifies(i)) continue;
      first = i;
      highest = score;
    }
    return first;
  }

  Routes replicas_;
  bool in_order_;
  std::vector<double> shares_ = std::vector<double>(replicas_.size());
};

}  // namespace carpool
