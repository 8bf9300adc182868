// The open reads of one replicated pool. Each goes to one replica, and to others if that fails, is
// overdue or misses. They get copies of it, so that the read can end while one is still out.
#pragma once

#include <deque>

#include "proxy/routes/replica/replica_choice.h"
#include "proxy/routing/parent_route.h"

namespace carpool {

class ReplicaReads final : Continuation {
 public:
  struct Result {
    uint32_t replica;    // whose answer the read has
    bool missed_before;  // another replica lacks the key
  };
  // Finishes the read.
  using OnRead = std::function<void(Operation& read, Result result)>;

  // With `asks_all`, one replica's miss is not the answer. `old_homes` is as in WriteTerms.
  ReplicaReads(RouteContext& context, const ReplicaChoice& replicas, const Replicas& old_homes,
               bool asks_all, double hedge_percent, OnRead on_read)
      : context_(context),
        replicas_(replicas),
        old_homes_(old_homes),
        asks_all_(asks_all),
        hedges_per_read_(hedge_percent / 100),
        on_read_(std::move(on_read)) {}

  void Start(Operation& read, bool needs_primary);

 private:
  struct Attempt {
    uint32_t replica;
    OperationPtr copy;
    bool open = true;
  };
  struct OpenRead {
    Operation* read = nullptr;  // null once it is answered
    absl::InlinedVector<Attempt, 3> attempts;
    Instant overdue_at;
    uint32_t index = 0;
    bool needs_primary = false;
    bool may_retry = false;
    bool advancing = false;
  };
  // The first attempt of each kind, or null.
  struct Answers {
    const Attempt* hit = nullptr;
    const Attempt* miss = nullptr;
    const Attempt* error = nullptr;
    const Attempt* open = nullptr;
  };

  void OnDone(Operation& copy, uint32_t index) override;
  bool Ask(OpenRead& open, uint32_t replica);
  void Advance(OpenRead& open);
  // These return whether they have asked another replica.
  bool Decide(OpenRead& open);
  bool TakeHit(OpenRead& open, const Answers& answers);
  bool AskTheRest(OpenRead& open, const Answers& answers);
  bool Hedge(OpenRead& open);
  bool LacksOldHomes(const OpenRead& open) const;
  void Answer(OpenRead& open, const Attempt& attempt, bool missed_before);
  void CheckOverdue();

  RouteContext& context_;
  Loop& loop_ = context_.reactor.loop;
  const ReplicaChoice& replicas_;
  const Replicas& old_homes_;
  bool asks_all_;
  double hedges_per_read_;
  OnRead on_read_;
  std::deque<OpenRead> reads_;
  std::vector<uint32_t> free_;
  double hedges_left_ = 10;
  Instant next_sample_;  // of a slow replica, to see whether it has recovered
  Timer timer_{loop_, [this] { CheckOverdue(); }};
};

}  // namespace carpool
