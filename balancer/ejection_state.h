// Which members of a pool are ejected, and where that has put keys. All threads share one.
//
// While some members are out, keys are placed among the rest. That may move the keys of healthy
// members too, and differently for each set of absentees. So the ejection state remembers every
// placement for as long as a value stored under it can live, and a write must reach the key under
// them all.
#pragma once

#include <chrono>
#include <cstdint>
#include <map>
#include <memory>
#include <mutex>
#include <optional>
#include <span>
#include <vector>

#include "balancer/atomic_snapshot.h"
#include "balancer/placement.h"

namespace carpool {

class EjectionState {
 public:
  using Instant = std::chrono::steady_clock::time_point;

  // Bounds the work of a write. With this many in memory, a new set of absentees is not placed
  // around until one has been forgotten.
  static constexpr size_t kMaxDetours = 32;

  struct Terms {
    Instant::duration least_absence{};
    Instant::duration aftermath{};  // how long a value can outlive the placement that stored it
  };

  // As Health has them, so that a thread with older news can be told from one with newer.
  struct MemberHealth {
    bool up = true;
    uint64_t outages = 0;
  };

  using Sighting = MemberHealth;  // as in release c311b41

  struct View {
    std::shared_ptr<const Placement> current;
    // The placements with absentees under which values may be stored, `current` among them.
    std::vector<std::shared_ptr<const Placement>> detours;
    Instant review_at = Instant::max();
    uint64_t ejections = 0;
    std::vector<std::optional<Instant>> last_ejected;  // by member
  };

  // `whole` places keys among all of `members`.
  EjectionState(std::vector<Placement::Member> members, std::shared_ptr<const Placement> whole);

  // The aftermath never shrinks, since values stored under the old terms live on.
  void SetTerms(Terms terms);
  // Takes one health for each member. The call that first sees a set of absentees builds its
  // placement.
  void Observe(std::span<const MemberHealth> healths, Instant now);
  // Due at the view's `review_at`.
  void Review(Instant now);

  // The sets of absentees under which values may be stored, and how another process takes one on.
  std::vector<std::vector<bool>> RecentAbsences();
  void RememberAbsence(const std::vector<bool>& absent, Instant now);

  // As AtomicSnapshot::Poll(). There is a view from the start.
  std::shared_ptr<const View> Poll(uint64_t& seen_version) const {
    return published_.Poll(seen_version);
  }

 private:
  struct Record {
    std::optional<MemberHealth> latest;
    Instant out_until;
  };
  struct Detour {
    std::shared_ptr<const Placement> placement;
    Instant forget_at;
  };

  void Revise(Instant now);
  std::shared_ptr<const Placement> PlaceAround(const std::vector<bool>& absent);

  const std::vector<Placement::Member> members_;
  const std::shared_ptr<const Placement> whole_;
  AtomicSnapshot<View> published_;

  std::mutex mutex_;  // guards the rest
  Terms terms_;
  Instant now_;
  std::vector<Record> records_;
  std::vector<bool> absent_;
  std::map<std::vector<bool>, Detour> detours_;
  View view_;
};

}  // namespace carpool
