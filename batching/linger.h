// Decides how long a reactor lets completions gather before it handles them.
//
// A proxy that is faster than its clients wakes for every packet and sends batches of one. While
// many clients are waiting, a short wait buys large batches and few wake-ups. With few clients it
// would only add delay, so there is none.
#pragma once

#include <chrono>

namespace carpool {

class Linger {
 public:
  // Wait for `completions`, but no longer than `limit`. One completion means no linger.
  struct Plan {
    int completions = 1;
    std::chrono::nanoseconds limit{};
  };

  explicit Linger(std::chrono::nanoseconds cap) : cap_(cap) {}

  // Called after each loop turn, with the completions that it handled and the most clients that
  // had requests open during it.
  Plan Next(int completions, int busy_clients);

 private:
  static constexpr double kCrowdForFullCap = 32;

  std::chrono::nanoseconds cap_;
  double crowd_ = 0;  // the recent peak of busy clients
  // Their average, which a burst in light traffic hardly moves.
  double usual_crowd_ = kCrowdForFullCap;
};

}  // namespace carpool
