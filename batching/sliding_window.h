// Limits the keys in flight to one upstream. It starts wide open, and shrinks on a loss or a clear
// rise in delay, at most once per round trip. It grows again while it is the limit and replies are
// timely.
//
// Delay alone is a queue, most often the server's own, and small batches would only make that
// longer. So it leaves room for full batches, and the window then reopens by doubling. While
// packets are being lost, it can shrink much further, and grows gently.
//
// Huge values are the exception. A few of them are a full batch, and a server that is sending many
// answers nobody else, so they are held to what fills the path.
#pragma once

#include <algorithm>
#include <chrono>
#include <cstddef>
#include <cstdint>

namespace carpool {

class SlidingWindow {
 public:
  using Instant = std::chrono::steady_clock::time_point;

  struct Limits {
    int min_keys = 32;
    int initial_keys = 65536;
    int max_keys = 65536;
    // From this mean size on, values are huge.
    size_t huge_bytes = SIZE_MAX;
  };

  SlidingWindow() : SlidingWindow(Limits()) {}
  explicit SlidingWindow(Limits limits) : limits_(limits), size_(limits.initial_keys) {}

  int Room() const { return std::max(0, size() - in_flight_); }
  int size() const { return static_cast<int>(size_); }
  int in_flight() const { return in_flight_; }
  const Limits& limits() const { return limits_; }
  // Whether the path has lost something lately.
  bool lossy(Instant now) const { return now < lossy_until_; }
  // The least that a reply has taken of late.
  Instant::duration path_delay() const { return std::min(least_delay_, earlier_least_delay_); }
  // Whether a reply that took this long is a sign of congestion.
  bool IsLate(Instant::duration delay) const;

  // The most keys for one request, so that replies make room a little at a time.
  int BatchKeys() const { return huge() ? std::max(1, FewHugeKeys() / 2) : limits_.max_keys; }

  // A value's size, on its way there or back.
  void OnValue(size_t bytes) { value_bytes_ += (static_cast<double>(bytes) - value_bytes_) / 8; }
  // What any reply took on the same path. Huge ones cannot show its delay while they keep coming.
  void OnPathSample(Instant::duration delay) {
    if (huge()) least_delay_ = std::min(least_delay_, delay);
  }
  // For when the replies to this many windows come down one link. Beyond four, their least sizes
  // and their growth together stay those of four.
  void ShareWith(int windows);

  void OnSent(int keys, Instant now);
  void OnReply(int keys, Instant sent, Instant now);
  void OnLoss(int keys, Instant sent, Instant now);
  // The transport had to recover packets. Call it before OnReply() for the reply that they delayed.
  void OnPacketLoss(Instant now);
  // The keys were given up for a reason that says nothing about congestion.
  void OnAbort(int keys) { in_flight_ -= keys; }

 private:
  using Duration = Instant::duration;

  bool huge() const { return value_bytes_ >= static_cast<double>(limits_.huge_bytes); }
  int FewHugeKeys() const;
  void ObserveDelay(Duration delay, Instant now);
  void Shrink(double factor, Instant sent, Instant now);

  static constexpr double kKeysGained = 16;

  Limits limits_;
  int own_min_keys_ = limits_.min_keys;
  double gain_ = kKeysGained;  // in each round trip
  double size_;
  double value_bytes_ = 0;  // the recent mean
  int in_flight_ = 0;
  int peak_in_flight_ = 0;  // since it last shrank
  Instant lossy_until_ = Instant::min();
  Instant last_full_ = Instant::min();
  Instant last_shrunk_ = Instant::min();
  Duration smoothed_delay_{};
  // The least delay of this period and the last, so that a path that became slower for good stops
  // looking congested.
  Duration least_delay_ = Duration::max();
  Duration earlier_least_delay_ = Duration::max();
  Instant period_end_;
};

}  // namespace carpool
