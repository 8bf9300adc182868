#include "proxy/core/busy_poll.h"

#include <gtest/gtest.h>

#include <functional>

namespace carpool {
namespace {

using namespace std::chrono_literals;

// Takes a reactor through 1,000 packets, and returns the mean time for which it polled before one.
Duration MeanPollTime(BusyPoll& poll, const std::function<Duration(int packet)>& gap_before,
                      Duration path_delay = 30us, size_t open_keys = 1) {
  constexpr int kPackets = 1000;
  Instant now;
  Duration polled{};
  for (int packet = 0; packet < kPackets; ++packet) {
    const Instant arrival = now + gap_before(packet);
    for (; poll.active() && now < arrival; now += 1us, polled += 1us) poll.OnNothing(now);
    now = arrival;
    if (packet % 2 == 0) poll.OnReply(path_delay);
    poll.OnWork(/*busy_clients=*/1, open_keys);
  }
  return polled / kPackets;
}

Duration Soon(int /*packet*/) { return 20us; }

TEST(BusyPoll, GoesOnWhileTheNextPacketComesSoonThoughOneIsLate) {
  BusyPoll poll(50us);
  EXPECT_GT(MeanPollTime(poll, [](int packet) { return packet % 10 == 9 ? 1000us : 20us; }), 22us);
}

TEST(BusyPoll, CostsLittleInLightTrafficAndResumesAfterIt) {
  BusyPoll poll(50us);
  EXPECT_LT(MeanPollTime(poll, [](int /*packet*/) { return 1000us; }), 1us);
  EXPECT_LT(MeanPollTime(poll, [](int packet) { return packet % 2 == 0 ? 20us : 1000us; }), 2us);
  EXPECT_GT(MeanPollTime(poll, Soon), 18us);
}

TEST(BusyPoll, IsOffForDistantServersWithManyKeysOpenAndWithALimitOfZero) {
  BusyPoll poll(50us);
  EXPECT_EQ(MeanPollTime(poll, Soon, /*path_delay=*/250us), 0us);
  EXPECT_EQ(MeanPollTime(poll, Soon, /*path_delay=*/30us, /*open_keys=*/100), 0us);
  BusyPoll off;
  EXPECT_EQ(MeanPollTime(off, Soon, /*path_delay=*/0us), 0us);
}

}  // namespace
}  // namespace carpool
