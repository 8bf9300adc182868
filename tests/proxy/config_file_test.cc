#include "proxy/formats/native/config_file.h"

#include <gtest/gtest.h>

#include <string>

namespace carpool {
namespace {

// The description of a valid file, or else the problem.
std::string Read(const std::string& bytes) {
  const absl::StatusOr<Config> config = ParseConfig(bytes, "/etc/c.yaml");
  return config.ok() ? Describe(*config) : std::string(config.status().message());
}

std::string Utf16(std::string_view text, bool little_endian) {
  std::string wide = little_endian ? "\xff\xfe" : "\xfe\xff";
  for (const char byte : text) wide += little_endian ? std::string{byte, 0} : std::string{0, byte};
  return wide;
}

TEST(ConfigFile, IsReadHoweverItWasSaved) {
  const std::string crlf = "pools:\r\n  main:\r\n    servers: [a:11211]\r\n";
  for (const std::string& bytes : std::vector<std::string>{
           crlf, "\xef\xbb\xbf" + crlf, Utf16(crlf, true), Utf16(crlf, false),
           "pools:\r  main:\r    servers: A\r", "---\npools: {main: {servers: a}}\n...\n",
           "{\n\t" + std::string(
                         R"("pools": {"main": {"servers": "a"}}, "routes": {"pool": "main"}})")}) {
    EXPECT_EQ(Read(bytes),
              "listen 127.0.0.1:11311\n  no prefix -> main\npool main, sharded\n  a:11211\n");
  }
}

TEST(ConfigFile, TakesEveryFormOfAddress) {
  EXPECT_EQ(Read("listen: [9000, run/c.sock]\npools:\n  p:\n    servers:\n    - a:1:2 one\n"
                 "    - '[::1]:5'\n    - dns+b\n    - m.sock\n    - {address: c, weight: 3}\n"),
            "listen 127.0.0.1:9000\n  no prefix -> p\nlisten /etc/run/c.sock\n  no prefix -> "
            "p\npool p, sharded\n"
            "  a:1, weight 2, named one\n  [::1]:5\n  every address of b:11211\n  /etc/m.sock\n"
            "  c:11211, weight 3\n");
}

TEST(ConfigFile, ReadsUnits) {
  const absl::StatusOr<Config> config = ParseConfig(
      "max_value_bytes: 2 MiB\npools: {p: {replicas: a, timeout: 1.5s, score: {power: 2}}}", "c");
  ASSERT_TRUE(config.ok());
  EXPECT_EQ(config->max_value_bytes, 2U << 20);
  EXPECT_EQ(config->pools[0].upstream.timeout, std::chrono::milliseconds(1500));
  EXPECT_EQ(config->pools[0].score(3), 9);
}

TEST(ConfigFile, GivesTheLineAndCauseOfEachMistake) {
  const std::string pool = "pools:\n  p:\n    servers: a\n";
  const std::vector<std::pair<std::string, std::string>> mistakes = {
      {"", "1: the file is empty"},
      {"pools: [", "1: not valid YAML"},
      {pool + "thraeds: 2", "4: unknown key 'thraeds'; did you mean 'threads'?"},
      {pool + "threads: 2\nthreads: 3", "5: 'threads' is given twice"},
      {pool + "threads:", "4: threads: the value is missing"},
      {pool + "threads: [1, 2]", "4: threads: expected a single value"},
      {pool + "---\nthreads: 2", "5: a second document"},
      {pool + "    timeout: 500", "4: timeout: '500' is not a time with a unit"},
      {pool + "    replicas: b", "2: p: a pool has either"},
      {pool + "    writes: all", "4: writes: only a pool with 'replicas'"},
      {pool + "    gutter_ttl: 5s", "4: gutter_ttl: this pool has no 'gutter'"},
      {pool + "    gutter: p", "4: gutter: the pools form a cycle: p -> p"},
      {pool + "    gutter: q\n  q: {replicas: p}",
       "5: replicas: the pools form a cycle: p -> q -> p"},
      {pool + "  q: {servers: b}", "1: pools: with several pools, 'routes' must say"},
      {pool + "routes: [{pool: q}]", "4: pool: there is no pool 'q'; did you mean 'p'?"},
      {pool + "routes:\n- {pool: p}\n- {pool: p}", "6: routes: two routes have no prefix"},
      {"pools:\n  p:\n    servers:\n    - a\n    - a:11211", "5: servers: a:11211 is listed twice"},
      {pool + "    warm_from: p", "4: warm_from: the pools form a cycle"},
      {"pools: {p: {servers: m.sock, udp: true}}", "1: udp: /etc/m.sock is a Unix socket"},
      {pool + "routes: {pool: p, lease_wait: 1s}", "4: lease_wait: this route has no 'leases'"},
      {pool + "routes: {pool: p, leases: maybe}", "4: leases: 'maybe' is not one of"},
      {pool + "routes: {pool: p, leases: true, lease_ttl: 1.5s}",
       "4: lease_ttl: memcached counts whole"},
      {pool + "routes: {pool: p, mark_deletes: true}",
       "4: mark_deletes: this route has no 'markers'"},
      {pool + "routes: {pool: p, broadcast: p}", "4: broadcast: this is the route's own pool"},
      {"pools: {p: {servers: 'a:0'}}", "1: servers: port '0' is not"},
      {"pools: {p: {servers: 'a:1 b:1'}}", "1: servers: 'b:1' is not a name"},
      {"pools: {p: {servers: []}}", "1: servers: the list is empty"},
      {"pools: {east: {servers: a}, r: {replicas: [eats, b]}}\nroutes: {pool: r}",
       "1: replicas: there is no pool 'eats'; did you mean 'east'?"},
  };
  for (const auto& [bytes, problem] : mistakes) {
    const std::string expected = "/etc/c.yaml:" + problem;
    EXPECT_EQ(Read(bytes).substr(0, expected.size()), expected);
  }
}

}  // namespace
}  // namespace carpool
