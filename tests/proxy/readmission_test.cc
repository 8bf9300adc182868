#include "proxy/control/readmission.h"

#include <gtest/gtest.h>

namespace carpool {
namespace {

class ReadmissionTest : public testing::Test {
 protected:
  static constexpr Duration kTimeout = std::chrono::milliseconds(500);

  static Instant At(int milliseconds) {
    return Instant(std::chrono::hours(1) + std::chrono::milliseconds(milliseconds));
  }
  void FailProbe(int began, int ended, bool refused) {
    readmission.OnProbe(At(began));
    readmission.OnFailedProbe(At(ended), refused, kTimeout);
  }

  Readmission readmission;
};

TEST_F(ReadmissionTest, ARestartIsNotHeldOff) {
  readmission.OnOutage(/*hold_off=*/At(30'000));
  FailProbe(0, 0, /*refused=*/true);
  EXPECT_TRUE(readmission.refuses());
  EXPECT_LE(readmission.OnReplayed(At(5)), At(5));
  EXPECT_FALSE(readmission.refuses());
}

TEST_F(ReadmissionTest, AnyOtherOutageIs) {
  readmission.OnOutage(/*hold_off=*/At(30'000));
  FailProbe(0, 0, /*refused=*/false);
  EXPECT_FALSE(readmission.refuses());
  EXPECT_EQ(readmission.OnReplayed(At(100)), At(30'000));
}

TEST_F(ReadmissionTest, AfterSilenceItOutwaitsAProbeThatBeganJustBeforeTheReturn) {
  readmission.OnOutage(At(100));
  FailProbe(0, 500, /*refused=*/false);
  const Instant next = readmission.NextProbe(At(500), /*awaited=*/false);
  const Instant others_next = readmission.NextProbe(next + kTimeout, /*awaited=*/false);
  EXPECT_GT(readmission.OnReplayed(next), others_next);
}

TEST_F(ReadmissionTest, AShortRefusalDoesNotEndThatWait) {
  FailProbe(0, 500, /*refused=*/false);
  FailProbe(600, 600, /*refused=*/true);
  EXPECT_GT(readmission.OnReplayed(At(601)), At(1200));
}

TEST_F(ReadmissionTest, ItStandsByOnce) {
  readmission.OnOutage(At(100));
  const Instant return_at = readmission.OnReplayed(At(400));
  EXPECT_GT(return_at, readmission.NextProbe(At(400), /*awaited=*/false));
  EXPECT_EQ(readmission.OnReplayed(return_at), return_at);
}

}  // namespace
}  // namespace carpool
