// Decides how long a reactor lets completions gather before it handles them.
//
// A proxy that is faster than its clients wakes for every packet and sends batches of one. While
// many clients are waiting, a short wait buys large batches and few wake-ups. With few clients it
// would only add delay, so there is none. It is a small part of the time that requests stand in
// queues anyway, so that it costs nothing while the servers keep up, however far away they are.
//
// A crowd with few keys open gets none either, as nearby servers would run dry, unless the keys are
// spread thinly over servers that are at least twice the cap away.
//
// A few clients with wide gets are an exception too: those are of no use before their last server
// has answered. The reactor then wakes when half of the replies that are due have come, not for
// each.
#pragma once

#include <chrono>
#include <cstddef>
#include <cstdint>

namespace carpool {

class Linger {
 public:
  // Wait for `completions`, but no longer than `limit`. One completion means no linger.
  struct Plan {
    int completions = 1;
    std::chrono::nanoseconds limit{};
  };

  explicit Linger(std::chrono::nanoseconds cap) : cap_(cap), wait_(cap) {}

  // Takes the time by which a reply was later than its path allows. Without any, only the crowd and
  // the cap set the wait.
  void OnQueueing(std::chrono::nanoseconds delay);

  // Takes the round trip of a reply's path, without any queueing.
  void OnPathDelay(std::chrono::nanoseconds delay);

  // Called after each loop turn, with the completions that it handled and the most clients that
  // had requests open during it. `awaited_connections` are those on which a server's reply is due.
  Plan Next(int completions, int busy_clients, size_t open_keys = SIZE_MAX,
            int awaited_connections = 0);

 private:
  static constexpr double kCrowdForFullCap = 32;

  std::chrono::nanoseconds cap_;
  std::chrono::nanoseconds wait_;  // that the queueing of recent replies would hide
  double distant_share_ = 0;       // of recent replies, those from distant servers
  double crowd_ = 0;               // the recent peak of busy clients
  double keys_ = 0;                // and of open keys
  // The clients' average, which a burst in light traffic hardly moves.
  double usual_crowd_ = kCrowdForFullCap;
};

}  // namespace carpool
