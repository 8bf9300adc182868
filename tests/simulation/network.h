// The wires between simulated threads, and all that can go wrong with them.
#pragma once

#include <array>
#include <deque>
#include <map>
#include <memory>
#include <string>
#include <vector>

#include "tests/simulation/world.h"

namespace carpool::simulation {

class Thread;

// A listener is its port's number, and this much more for UDP.
inline constexpr int kUdp = 100'000;

struct Connection {
  struct Packet {
    Instant arrives;
    std::string bytes;  // none for an end
    int error = 0;
  };
  // Its packets are those on their way to it.
  struct End {
    int host = 0;
    Thread* thread = nullptr;
    std::deque<Packet> packets;
    size_t bytes = 0;
    bool closed = false;
  };

  std::array<End, 2> ends;  // the caller's first
  bool datagrams = false;
  size_t capacity = 0;  // in each direction; beyond it a write falls short
  Instant stalled_until;
};

class Network {
 public:
  explicit Network(World& world) : world_(world) {}

  World& world() { return world_; }

  void Listen(int listener, Thread& thread) { listeners_.emplace(listener, &thread); }
  void Forget(Thread& thread);
  // The caller's first packet says how it went: empty with no error for success.
  std::shared_ptr<Connection> Dial(Thread& caller, int listener);
  std::shared_ptr<Connection> Claim(int descriptor);
  // For a host whose process has died.
  void ResetUnclaimed(int host);

  void Send(Connection& connection, size_t to, std::string bytes, int error = 0);
  // What has not left the closer's host yet never does.
  void Reset(Connection& connection, size_t closer);

  // Faults. Hosts are numbers, and a server's is its port.
  void Partition(int one, int other, Duration span);
  void BreakSomeConnection();
  void StallSomeConnection(Duration span);
  // Those that are open now, so that newer ones overtake them.
  void StallConnectionsTo(int host, Duration span);

  uint64_t datagram_loss_odds = 0;  // one in so many; 0 for none
  Duration latency = microseconds(100);
  // One way, on top of that. With any, no write to a socket falls short.
  Duration distance_to_servers{};

 private:
  Duration Delay(const Connection& connection);
  Instant OpensAt(const Connection& connection) const;
  std::shared_ptr<Connection> SomeConnection();

  World& world_;
  std::multimap<int, Thread*> listeners_;
  std::map<std::pair<int, int>, Instant> partitions_;
  std::map<int, std::shared_ptr<Connection>> unclaimed_;
  std::vector<std::weak_ptr<Connection>> to_servers_;
  int descriptors_ = 0;
};

// Ports from here up are servers'.
inline constexpr int kFirstServer = 1000;

}  // namespace carpool::simulation
