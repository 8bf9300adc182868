#include "proxy/runtime/epoll_engine.h"

#include <gtest/gtest.h>
#include <sys/socket.h>
#include <unistd.h>

#include <array>

namespace carpool {
namespace {

class IgnoringHandler final : public Stream::Handler {
  void OnReceive(const Slice& /*slice*/) override {}
  void OnEnd(int /*error*/) override {}
};

// In a takeover, the old process may still have a socket open that the new one has closed.
TEST(EpollEngineTest, AClosedStreamHasNoEventsThoughItsSocketIsOpenElsewhere) {
  std::array<int, 2> ends{};
  ASSERT_EQ(socketpair(AF_UNIX, SOCK_STREAM, 0, ends.data()), 0);
  const EventFd wakeup;
  const std::unique_ptr<Engine> engine = MakeEpollEngine(wakeup).value();
  const auto turn = [&] {
    engine->Wait(1, engine->Now());
    return engine->Dispatch();
  };
  IgnoringHandler handler;
  StreamPtr stream = engine->Adopt(dup(ends[0]), handler);
  ASSERT_EQ(write(ends[1], "x", 1), 1);
  ASSERT_EQ(turn(), 1);
  stream.reset();
  close(ends[1]);
  EXPECT_EQ(turn(), 0);
  close(ends[0]);
}

}  // namespace
}  // namespace carpool
