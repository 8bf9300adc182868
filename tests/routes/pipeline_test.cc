// One client's order on a key, when a route has its reads run again.
#include "proxy/client/pipeline.h"

#include "tests/routes/route_test.h"

namespace carpool {
namespace {

class PipelineTest : public RouteTest {
 protected:
  struct OneRoute final : RouteSet {
    explicit OneRoute(Route& only) : route(only) {}
    RootRoute Root(size_t /*listener*/) override { return {&route}; }

    Route& route;
  };
  struct Owner final : Task {
    explicit Owner(Loop& loop) : Task(loop, Phase::kClients) {}
    void Run() override {}
  };

  PipelineTest() {
    Configure("", "{pool: a}");
    pipeline_.SetOutput(&output_);
  }

  void Submit(Command command) {
    pipeline_.Submit(reactor_.operations.Make({.command = command, .key = "k"}, Hash("k")));
  }
  std::string NextReply() {
    const OperationPtr done = pipeline_.PopDone();
    return done == nullptr ? "none" : done->body.ToString();
  }

  OneRoute one_route_{first_};
  ClientContext clients_{reactor_, &one_route_};
  Owner owner_{reactor_.loop};
  Buffer output_;
  Pipeline pipeline_{clients_, 1, 0, owner_};
};

TEST_F(PipelineTest, ALaterReadKeepsNoOlderValueThanOneThatIsFetchedAgain) {
  Submit(Command::kGet);
  Submit(Command::kGet);
  first_.Fail(Failure::kRecalled);
  first_.Hit("old");
  pipeline_.Resume();
  while (!first_.asked().empty()) first_.Hit("new");
  EXPECT_EQ(NextReply(), "new");
  EXPECT_EQ(NextReply(), "new");
}

TEST_F(PipelineTest, AReadThatAWriteHasFollowedMayNotBeRecalled) {
  Submit(Command::kGet);
  EXPECT_TRUE(first_.front().context.may_recall);
  first_.front().context.in_wire_order = true;
  Submit(Command::kDelete);
  EXPECT_FALSE(first_.front().context.may_recall);
  first_.Hit("old");
  first_.Ok();
  EXPECT_EQ(NextReply(), "old");
  EXPECT_EQ(NextReply(), "");
}

TEST_F(PipelineTest, AReplyOverTheBudgetIsKeptIfAWriteHasFollowedItsRead) {
  Submit(Command::kGet);
  first_.front().context.in_wire_order = true;
  Submit(Command::kDelete);
  const std::string value(reactor_.config->flow.budget_bytes, 'v');
  output_.Append(value);
  first_.Hit(value);
  first_.Ok();
  EXPECT_EQ(NextReply().size(), value.size());
  EXPECT_EQ(NextReply(), "");
}

}  // namespace
}  // namespace carpool
