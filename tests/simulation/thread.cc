#include "tests/simulation/thread.h"

#include <algorithm>
#include <utility>

#include "tests/simulation/socket.h"

namespace carpool::simulation {
namespace {

int PortOf(const Address& address) {
  const std::string text = address.ToString();
  return std::stoi(text.substr(text.rfind(':') + 1));
}

}  // namespace

Thread::Thread(Network& network, int host, std::string name)
    : network_(network),
      world_(network.world()),
      host_(host),
      name_(std::move(name)),
      step_([this] {
        Wait(1, Instant::max());
        Dispatch();
      }) {}

Thread::~Thread() {
  network_.Forget(*this);
  *self_ = nullptr;
}

void Thread::Notify() {
  busy_ = true;
  WakeAt(world_.now());
}

// Only the earliest wake-up is kept: each run works out the next.
void Thread::WakeAt(Instant when) {
  when = std::max({when, frozen_until_, world_.now()});
  if (when >= next_wake_) return;
  next_wake_ = when;
  // The scheduler's delay, which is also what lets batches form.
  const Duration delay = world_.UpTo(world_.OneIn(50) ? microseconds(3000) : microseconds(100));
  world_.At(when + delay, [self = self_, when] {
    if (*self != nullptr && (*self)->next_wake_ == when) (*self)->Run();
  });
}

void Thread::Freeze(Duration span) { frozen_until_ = std::max(frozen_until_, world_.now() + span); }

void Thread::Run() {
  next_wake_ = Instant::max();
  if (world_.now() < frozen_until_) return WakeAt(frozen_until_);
  next_wake_ = world_.now();
  // The first step may have had mail, which only the second one's Wait() shows the effects of.
  for (int steps = 0; std::exchange(busy_, false) || steps < 2; ++steps) {
    if (steps == 100'000) return world_.Fail(name_ + " spins");
    step_();
  }
  next_wake_ = Instant::max();
  Instant next = deadline_;
  for (const auto& socket : sockets_) next = std::min(next, socket->NextInput());
  if (next != Instant::max()) WakeAt(next);
}

void Thread::OnArrival(int listener, int descriptor) {
  arrivals_.emplace_back(listener, descriptor);
  WakeAt(world_.now());
}

StreamPtr Thread::Open(std::shared_ptr<Connection> connection, size_t side,
                       Stream::Handler& handler) {
  connection->ends[side].thread = this;
  sockets_.push_back(
      std::make_unique<Socket>(network_, std::move(connection), side, handler, name_));
  Notify();
  return StreamPtr(sockets_.back().get());
}

StreamPtr Thread::Connect(const Address& address, Stream::Handler& handler) {
  return Open(network_.Dial(*this, PortOf(address)), 0, handler);
}

StreamPtr Thread::OpenDatagrams(const Address& address, Stream::Handler& handler) {
  return Open(network_.Dial(*this, PortOf(address) + kUdp), 0, handler);
}

void Thread::Listen(int listener, std::function<void(int)> on_accept) {
  acceptors_[listener] = std::move(on_accept);
  network_.Listen(listener, *this);
}

StreamPtr Thread::Adopt(int descriptor, Stream::Handler& handler) {
  return Open(network_.Claim(descriptor), 1, handler);
}

void Thread::Refuse(int descriptor, std::string_view /*last_reply*/) {
  network_.Reset(*network_.Claim(descriptor), 1);
}

void Thread::Wait(int /*completions*/, Instant deadline) {
  std::erase_if(sockets_, [](const auto& socket) { return socket->dropped(); });
  // A linger's deadline always lies ahead, so this is a timer that is due or a task that waits.
  busy_ |= deadline <= world_.now();
  deadline_ = deadline;
  for (const auto& socket : sockets_) socket->Poll();
}

int Thread::Dispatch() {
  int count = 0;
  // NOLINTNEXTLINE(modernize-loop-convert): callbacks add sockets.
  for (size_t i = 0, known = sockets_.size(); i < known; ++i) count += sockets_[i]->Dispatch();
  for (const auto& [listener, descriptor] : std::exchange(arrivals_, {})) {
    acceptors_[listener](descriptor);
    ++count;
  }
  busy_ |= count > 0;
  return count;
}

}  // namespace carpool::simulation
