#include "proxy/runtime/uring_engine.h"

#include <gtest/gtest.h>
#include <sys/socket.h>
#include <unistd.h>

#include <array>
#include <vector>

namespace carpool {
namespace {

struct ReceiveCounter final : Stream::Handler {
  void OnReceive(const Slice& /*slice*/) override { ++receives; }
  void OnEnd(int /*error*/) override {}

  int receives = 0;
};

TEST(UringEngine, ReportsAllThatArrivedDuringAStallBeforeAnyTimeout) {
  constexpr int kSockets = 100;
  const EventFd wakeup;
  const auto engine = MakeUringEngine(wakeup);
  if (!engine.ok()) GTEST_SKIP() << engine.status();
  ReceiveCounter counter;
  std::vector<StreamPtr> streams;
  std::vector<int> peers;
  for (int i = 0; i < kSockets; ++i) {
    std::array<int, 2> ends{};
    ASSERT_EQ(socketpair(AF_UNIX, SOCK_STREAM, 0, ends.data()), 0);
    streams.push_back((*engine)->Adopt(ends[0], counter));
    peers.push_back(ends[1]);
  }
  (*engine)->Wait(1, (*engine)->Now());
  (*engine)->Dispatch();

  for (const int peer : peers) ASSERT_EQ(write(peer, "x", 1), 1);
  (*engine)->Wait(1, (*engine)->Now() - std::chrono::seconds(1));
  (*engine)->Dispatch();
  EXPECT_EQ(counter.receives, kSockets);
  for (const int peer : peers) close(peer);
}

}  // namespace
}  // namespace carpool
