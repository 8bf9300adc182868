// A simulated thread: the engine that real code runs on, and the scheduler's hold on that code.
//
// Wait() never blocks. The world calls the thread's step when it has cause to wake, and again until
// a step has found nothing to do, since sends and the next deadline are known only in the next
// Wait().
#pragma once

#include <functional>
#include <map>
#include <memory>
#include <string>
#include <vector>

#include "proxy/runtime/engine.h"
#include "tests/simulation/network.h"

namespace carpool::simulation {

class Socket;

class Thread final : public Engine {
 public:
  Thread(Network& network, int host, std::string name);
  Thread(const Thread&) = delete;
  Thread& operator=(const Thread&) = delete;
  // Its streams must have been dropped.
  ~Thread() override;

  int host() const { return host_; }
  // By default a step is a Wait() and a Dispatch().
  void set_step(std::function<void()> step) { step_ = std::move(step); }
  void Notify();
  void WakeAt(Instant when);
  void Freeze(Duration span);
  void OnArrival(int listener, int descriptor);

  Instant Now() const override { return world_.now(); }
  int64_t UnixMillis() const override { return world_.unix_millis(); }
  StreamPtr Connect(const Address& address, Stream::Handler& handler) override;
  StreamPtr OpenDatagrams(const Address& address, Stream::Handler& handler) override;
  void Listen(int listener, std::function<void(int)> on_accept) override;
  void StopListening() override { network_.Forget(*this); }
  StreamPtr Adopt(int descriptor, Stream::Handler& handler) override;
  void Refuse(int descriptor, std::string_view last_reply) override;
  void Wait(int completions, Instant deadline) override;
  int Dispatch() override;

 private:
  StreamPtr Open(std::shared_ptr<Connection> connection, size_t side, Stream::Handler& handler);
  void Run();

  Network& network_;
  World& world_;
  int host_;
  std::string name_;
  std::function<void()> step_;
  std::shared_ptr<Thread*> self_ = std::make_shared<Thread*>(this);  // for wake-ups that outlive it
  std::vector<std::unique_ptr<Socket>> sockets_;
  std::map<int, std::function<void(int)>> acceptors_;
  std::vector<std::pair<int, int>> arrivals_;
  Instant next_wake_ = Instant::max();
  Instant frozen_until_;
  Instant deadline_ = Instant::max();
  bool busy_ = false;
};

}  // namespace carpool::simulation
