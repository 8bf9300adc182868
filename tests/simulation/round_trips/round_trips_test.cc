// What a client sends at once goes to the servers at once. In simulated time, with servers that are
// far away and infinitely fast, the time that a burst takes is a whole number of round trips.
#include <fmt/format.h>
#include <gtest/gtest.h>

#include <deque>
#include <optional>

#include "proxy/formats/native/config_file.h"
#include "proxy/runtime/log.h"
#include "tests/simulation/proxy.h"
#include "tests/simulation/server.h"

namespace carpool::simulation {
namespace {

constexpr int kCarpoolHost = 1;
constexpr int kServers = 4;
constexpr Duration kRoundTrip = milliseconds(100);

// A new connection that sends its requests together, and reads until `ending`.
class Burst final : Stream::Handler {
 public:
  Burst(Network& network, const std::string& requests, std::string ending)
      : thread_(network, /*host=*/0, "client"), ending_(std::move(ending)) {
    stream_ = thread_.Connect(Address::FromIp("10.0.0.1", kCarpoolHost).value_or(Address()), *this);
    stream_->output().Append(requests);
    stream_->Flush(Stream::Notice::kWhenConvenient);
  }

  std::string replies;
  std::optional<Instant> ended;

 private:
  void OnReceive(const Slice& slice) override {
    replies += slice.bytes;
    if (replies.ends_with(ending_)) ended = thread_.Now();
  }
  void OnEnd(int /*error*/) override {}

  Thread thread_;
  std::string ending_;
  StreamPtr stream_;
};

std::string BinaryFrame(char magic, char opcode, std::string_view key = {}) {
  std::string frame(24, 0);
  frame[0] = magic;
  frame[1] = opcode;
  frame[3] = frame[11] = static_cast<char>(key.size());
  return frame.append(key);
}

// `pattern` for each of `count` keys, with "{0}" for the key.
std::string ForKeys(int count, std::string_view pattern) {
  std::string text;
  for (int i = 0; i < count; ++i) {
    text += fmt::format(fmt::runtime(pattern), fmt::format("key{}", i));
  }
  return text;
}

int Occurrences(std::string_view text, std::string_view word) {
  int count = 0;
  for (size_t at = 0; (at = text.find(word, at)) != std::string_view::npos; ++at) ++count;
  return count;
}

// A, B, C and D are servers.
constexpr auto kPools = std::to_array<const char*>({
    "main: {servers: [A]}",
    "main: {servers: [A, B, C, D]}",
    "main: {servers: [A, B, C, D], connections: 3}",
    "main: {servers: [A, B, C], gutter: spare}, spare: {servers: D}",
    "main: {replicas: [A, B, C]}",
    "main: {replicas: [one, two]}, one: {servers: [A, B]}, two: {servers: [C, D]}",
});

class RoundTrips : public testing::TestWithParam<std::tuple<const char*, int>> {
 protected:
  RoundTrips() {
    RedirectLog([](std::string_view /*line*/) {});
    network_.distance_to_servers = kRoundTrip / 2;
    for (int i = 0; i < kServers; ++i) servers_.emplace_back(network_, kFirstServer + i);
    std::string pools;
    for (const char letter : std::string_view(std::get<0>(GetParam()))) {
      pools += std::isupper(letter) != 0 ? fmt::format("'10.0.0.1:{}'", kFirstServer + letter - 'A')
                                         : std::string(1, letter);
    }
    proxy_.emplace(
        network_, kCarpoolHost,
        ParseConfig("{threads: 1, routes: [{pool: main}], pools: {" + pools + "}}", "/a").value(),
        disk_);
    world_.RunFor(seconds(2));
    // This also makes both classes of connection to each server.
    for (const int keys : {50, keys_}) Count(ForKeys(keys, kSet), "STORED", keys);
  }
  ~RoundTrips() override { RedirectLog(nullptr); }

  // The round trips of `requests`, whose replies must have `word` so many `times`.
  int64_t Count(const std::string& requests, std::string_view word, int times) {
    const bool binary = requests.starts_with('\x80');
    const Instant began = world_.now();
    const Burst burst(network_, requests + (binary ? BinaryFrame('\x80', '\x0a') : "mn\r\n"),
                      binary ? BinaryFrame('\x81', '\x0a') : "MN\r\n");
    world_.RunFor(seconds(10));
    EXPECT_EQ(Occurrences(burst.replies, word), times);
    return (burst.ended.value_or(world_.now()) - began) / kRoundTrip;
  }

  static constexpr std::string_view kSet = "set {0} 0 0 5\r\nhello\r\n";
  int keys_ = std::get<1>(GetParam());

 private:
  World world_{1};
  Network network_{world_};
  std::deque<Server> servers_;
  Disk disk_;
  std::optional<Proxy> proxy_;
};

TEST_P(RoundTrips, ReadsTakeOne) {
  EXPECT_EQ(Count("get" + ForKeys(keys_, " {0}") + "\r\n", "hello", keys_), 1);
  EXPECT_EQ(Count("get" + ForKeys(keys_, " {0} {0}") + "\r\n", "hello", 2 * keys_), 1);
  EXPECT_EQ(Count(ForKeys(keys_, "get {0}\r\n"), "hello", keys_), 1);
  EXPECT_EQ(Count(ForKeys(keys_, "mg {0} v q\r\n"), "hello", keys_), 1);
  std::string frames;
  for (int i = 0; i < keys_; ++i) frames += BinaryFrame('\x80', '\x0d', fmt::format("key{}", i));
  EXPECT_EQ(Count(frames, "hello", keys_), 1);
}

TEST_P(RoundTrips, MissesTakeAtMostTwo) {
  EXPECT_LE(Count("get" + ForKeys(keys_, " no{0}") + "\r\n", "END", 1), 2);
}

TEST_P(RoundTrips, ManyWritesTakeAsManyAsOne) {
  // One replica decides while the others are looked at, and then they get their copies.
  const bool replicated = Occurrences(std::get<0>(GetParam()), "replicas") > 0;
  for (const auto& [command, reply] : {std::pair(kSet, "STORED"),
                                       {"ms {0} 5\r\nhello\r\n", "HD"},
                                       {"gat 600 {0}\r\n", "hello"},
                                       {"touch {0} 600\r\n", "TOUCHED"}}) {
    const int64_t one = Count(ForKeys(1, command), reply, 1);
    EXPECT_LE(one, replicated ? 2 : 1) << command;
    EXPECT_EQ(Count(ForKeys(keys_, command), reply, keys_), one) << command;
  }
}

TEST_P(RoundTrips, ACommandThatWaitsForItsKeyHoldsUpNoOtherKey) {
  const std::string both = std::string(kSet) + "get {0}\r\n";
  EXPECT_EQ(Count(ForKeys(keys_, both), "hello", keys_), Count(ForKeys(1, both), "hello", 1));
}

INSTANTIATE_TEST_SUITE_P(Pools, RoundTrips,
                         testing::Combine(testing::ValuesIn(kPools), testing::Values(450, 1800)));

}  // namespace
}  // namespace carpool::simulation
