#include "tools/load/run.h"

#include <algorithm>
#include <deque>
#include <vector>

#include "tools/load/connection.h"

namespace carpool {
namespace {

class Runner {
 public:
  Runner(Loop& loop, const Phase& phase, Dataset& data)
      : loop_(loop), phase_(phase), data_(data), keys_(phase.workload.keys_per_get) {}

  Results Run() && {
    // The loop's clock stood still while the keys were made.
    loop_.Wait(1, {});
    loop_.Run();
    last_change_ = loop_.now();
    for (int i = 0; i < phase_.workload.connections; ++i) {
      connections_.emplace_back(loop_, phase_.target, data_, results_,
                                [this](LoadConnection& connection) { OnChange(connection); });
    }
    tick_.ArmAfter(std::chrono::seconds(1));
    while (!All([](const LoadConnection& it) { return it.connected() || it.lost(); })) Turn();
    if (results_.errors > 0) return std::move(results_);

    start_ = loop_.now();
    if (!phase_.preloads) end_.ArmAfter(phase_.duration);
    issuing_ = true;
    for (int depth = 0; depth < Depth(); ++depth) {
      for (LoadConnection& connection : connections_) OnChange(connection);
    }
    while (issuing_ && lost_ < connections_.size()) Turn();
    while (!All([](const LoadConnection& it) { return it.open_requests() == 0; })) Turn();
    results_.elapsed = loop_.now() - start_;
    return std::move(results_);
  }

 private:
  template <typename Predicate>
  bool All(Predicate predicate) const {
    return std::ranges::all_of(connections_, predicate);
  }

  void Turn() {
    if (phase_.rate > 0 && issuing_) IssueDue();
    loop_.Wait();
    loop_.Run();
  }

  void OnChange(LoadConnection& connection) {
    last_change_ = loop_.now();
    if (connection.lost()) {
      ++lost_;
    } else if (issuing_) {
      for (int places = FreePlaces(connection); places > 0; --places) {
        phase_.rate > 0 ? free_places_.push_back(&connection) : Issue(connection, loop_.now());
      }
    }
  }

  // For a connection that has finished a request. One that has had its last is replaced.
  int FreePlaces(LoadConnection& connection) const {
    const int most = phase_.workload.requests_per_connection;
    if (most == 0 || connection.finished_requests() + Depth() <= most) return 1;
    if (connection.finished_requests() < most) return 0;
    connection.Reconnect();
    return Depth();
  }

  int Depth() const {
    const Workload& workload = phase_.workload;
    const int most = workload.requests_per_connection;
    return most == 0 ? workload.depth : std::min(workload.depth, most);
  }

  Instant DueAt(uint64_t request) const {
    return start_ + std::chrono::round<Duration>(
                        std::chrono::duration<double>(static_cast<double>(request) / phase_.rate));
  }

  // A request that finds no free place stays due, so the wait counts towards its latency.
  void IssueDue() {
    for (; !free_places_.empty() && DueAt(issued_) <= loop_.now(); free_places_.pop_front()) {
      if (!free_places_.front()->lost()) Issue(*free_places_.front(), DueAt(issued_));
    }
    if (!free_places_.empty()) pace_.ArmAt(DueAt(issued_));
  }

  void Issue(LoadConnection& connection, Instant due) {
    if (phase_.preloads) {
      connection.Set(phase_.workload.first_key + issued_, due);
      issuing_ = issued_ + 1 < phase_.workload.keys;
    } else if (data_.DrawSet()) {
      connection.Set(data_.DrawKey(), due);
    } else if (phase_.workload.friends > 0) {
      connection.Fetch(std::make_unique<Page>(phase_.workload, data_.DrawKey()), due);
    } else {
      for (uint32_t& key : keys_) key = data_.DrawKey();
      phase_.workload.meta ? connection.MetaGet(keys_, due) : connection.Get(keys_, due);
    }
    ++issued_;
  }

  void End() {
    if (phase_.rate > 0) IssueDue();
    issuing_ = false;
    const auto planned = static_cast<uint64_t>(phase_.rate * InSeconds(phase_.duration));
    results_.unsent = planned - std::min(planned, issued_);
  }

  void Tick() {
    tick_.ArmAfter(std::chrono::seconds(1));
    results_.elapsed = loop_.now() - start_;
    if (issuing_ && phase_.on_second) phase_.on_second(results_);
    if (loop_.now() - last_change_ < phase_.timeout) return;
    for (LoadConnection& connection : connections_) {
      const bool waits = connection.open_requests() > 0 || !connection.connected();
      if (waits && !connection.lost()) connection.Lose("no reply within the timeout");
    }
  }

  Loop& loop_;
  const Phase& phase_;
  Dataset& data_;
  Results results_;
  std::deque<LoadConnection> connections_;
  std::deque<LoadConnection*> free_places_;
  std::vector<uint32_t> keys_;
  Instant start_;
  Instant last_change_;
  uint64_t issued_ = 0;
  size_t lost_ = 0;
  bool issuing_ = false;
  Timer tick_{loop_, [this] { Tick(); }};
  Timer end_{loop_, [this] { End(); }};
  Timer pace_{loop_, [] {}};
};

}  // namespace

Results Run(Loop& loop, const Phase& phase, Dataset& data) {
  return Runner(loop, phase, data).Run();
}

}  // namespace carpool
