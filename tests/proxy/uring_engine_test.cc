#include "proxy/runtime/uring_engine.h"

#include <gtest/gtest.h>
#include <sys/socket.h>
#include <unistd.h>

#include <algorithm>
#include <array>
#include <list>
#include <string>

#include "proxy/runtime/check.h"

namespace carpool {
namespace {

// A socket of the engine's, and its other end.
struct Connection final : Stream::Handler {
  explicit Connection(Engine& engine) {
    Check(socketpair(AF_UNIX, SOCK_STREAM, 0, ends.data()) == 0);
    stream = engine.Adopt(ends[0], *this);
  }
  ~Connection() { close(ends[1]); }

  void OnReceive(const Slice& slice) override { received += slice.bytes.size(); }
  void OnEnd(int /*error*/) override {}
  void Write(size_t bytes) {
    sent +=
        std::max<ssize_t>(0, send(ends[1], std::string(bytes, 'x').data(), bytes, MSG_DONTWAIT));
  }

  std::array<int, 2> ends{};
  StreamPtr stream;
  size_t sent = 0;
  size_t received = 0;
};

class UringEngineTest : public testing::Test {
 protected:
  void SetUp() override {
    auto engine = MakeUringEngine(wakeup_);
    if (!engine.ok()) GTEST_SKIP() << engine.status();
    engine_ = *std::move(engine);
  }

  void Open(int count) {
    for (int i = 0; i < count; ++i) connections_.emplace_back(*engine_);
    Turn();
  }

  void Turn() {
    engine_->Wait(1, engine_->Now() - std::chrono::seconds(1));
    engine_->Dispatch();
  }

  size_t unread() const {
    size_t bytes = 0;
    for (const Connection& it : connections_) bytes += it.sent - it.received;
    return bytes;
  }

  const EventFd wakeup_;
  std::unique_ptr<Engine> engine_;
  std::list<Connection> connections_;
};

TEST_F(UringEngineTest, ReportsAllThatArrivedDuringAStallBeforeAnyTimeout) {
  Open(100);
  for (Connection& it : connections_) it.Write(1);
  ASSERT_EQ(unread(), 100);
  Turn();
  EXPECT_EQ(unread(), 0);
}

TEST_F(UringEngineTest, LeavesAFloodInItsSocketsAndStarvesNone) {
  Open(16);
  for (Connection& it : connections_) it.Write(200'000);
  ASSERT_GT(unread(), 2'500'000);
  Turn();
  EXPECT_GT(unread(), 500'000);
  for (const Connection& it : connections_) EXPECT_GT(it.received, 0);
  for (int turns = 0; turns < 100 && unread() > 0; ++turns) Turn();
  EXPECT_EQ(unread(), 0);
}

}  // namespace
}  // namespace carpool
