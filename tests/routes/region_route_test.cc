#include "tests/routes/route_test.h"

namespace carpool {
namespace {

class RegionRouteTest : public RouteTest {
 protected:
  RegionRouteTest() { BuildRoute("{pool: a, markers: b, mark_deletes: true, broadcast: c}", 2); }
};

TEST_F(RegionRouteTest, ADeleteIsMarkedAndRecordedBeforeItIsMade) {
  Delete();
  ASSERT_EQ(second_.asked(), "ms marker:k 1");
  second_.Ok();
  ASSERT_EQ(first_.asked(), "");
  const auto mail = shared_.control.TakeAll();
  ASSERT_EQ(mail.size(), 1);
  EXPECT_EQ(std::get<OwedDelete>(mail[0]).server, "10.0.0.3:11211");
  state_.unconfirmed.ReleaseAll();
  ASSERT_EQ(first_.asked(), "delete k");
  first_.Ok();
  EXPECT_EQ(reply(), "ok");
}

TEST_F(RegionRouteTest, ABroadcastGoesNoFurther) {
  Send(DeleteRequest("k", Source::kBroadcast));
  first_.Ok();
  EXPECT_EQ(reply(), "ok");
  EXPECT_TRUE(shared_.control.TakeAll().empty());
}

}  // namespace
}  // namespace carpool
