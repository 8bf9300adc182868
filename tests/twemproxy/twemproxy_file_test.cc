#include "proxy/formats/twemproxy/twemproxy_file.h"

#include <gtest/gtest.h>

#include <string>

#include "proxy/formats/native/config_file.h"
#include "proxy/formats/twemproxy/conversion.h"

namespace carpool {
namespace {

using std::chrono::milliseconds;
using Mistakes = std::vector<std::pair<std::string, std::string>>;

// Lines 1 to 4 of a file.
std::string OnePool() { return "web:\n  listen: 127.0.0.1:22121\n  servers:\n  - a:11211:1\n"; }

Config Parsed(const std::string& bytes) {
  const absl::StatusOr<Config> config = ParseTwemproxyConfig(bytes, "n.yml");
  EXPECT_EQ(config.status().message(), "");
  return config.value();
}

absl::StatusOr<Config> ParseStrictly(const std::string& bytes, const std::string& path) {
  return ParseTwemproxyConfig(bytes, path);
}

template <typename Parse>
void ExpectComplaints(Parse parse, const Mistakes& mistakes) {
  for (const auto& [bytes, problem] : mistakes) {
    const std::string expected = "n.yml:" + problem;
    EXPECT_EQ(std::string(parse(bytes, "n.yml").status().message()).substr(0, expected.size()),
              expected);
  }
}

TEST(TwemproxyFile, HasTwemproxysDefaults) {
  const Config config = Parsed(OnePool() + "  auto_eject_hosts: true\n");
  const PoolConfig& pool = config.pools[0];
  EXPECT_EQ(pool.scheme, (PlacementScheme{Distribution::kKetama, KeyHash::kFnv1aOf64}));
  EXPECT_EQ(pool.eject_for, milliseconds(30'000));
  EXPECT_EQ(pool.upstream.timeout, pool.upstream.deadline);
  EXPECT_TRUE(config.warnings.empty());
}

TEST(TwemproxyFile, SaysWhatItDoesNotFollowAndNothingElse) {
  for (const std::string key :
       {"backlog: 1", "client_connections: 9", "preconnect: true", "redis_db: 1", "reuseport: true",
        "server_failure_limit: 3", "tcpkeepalive: false", "server_connections: 17",
        "timeout: 999999999", "server_retry_timeout: 5", "distribution: random"}) {
    const Config config = Parsed(OnePool() + "  " + key);
    ASSERT_EQ(config.warnings.size(), 1U) << key;
    EXPECT_TRUE(config.warnings[0].starts_with("n.yml:5: " + key.substr(0, key.find(' '))));
  }
  for (const std::string key : {"preconnect: false", "tcpkeepalive: true", "redis: false"}) {
    EXPECT_TRUE(Parsed(OnePool() + "  " + key).warnings.empty()) << key;
  }
}

TEST(TwemproxyFile, GivesTheLineAndCauseOfEachMistake) {
  const std::string pool = OnePool();
  ExpectComplaints(
      ParseStrictly,
      {{"", "1: the file is empty"},
       {"{}", "1: there are no pools"},
       {"web:\n  servers: [a:1:1]", "1: web: 'listen' is missing"},
       {"web:\n  listen: /s", "1: web: 'servers' is missing"},
       {"web:\n  listen: 22121\n  servers: [a:1:1]", "2: listen: '22121' is not HOST:PORT"},
       {"web:\n  listen: /s 0999\n  servers: [a:1:1]", "2: listen: '0999' is not a mode"},
       {pool + "  - b:11211", "5: servers: 'b:11211' is not HOST:PORT:WEIGHT"},
       {pool + "  - b:11211:1 two words", "5: servers: 'b:11211:1 two words' is not"},
       {pool + "  - b:11211:0", "5: servers: weight '0' is not"},
       {pool + "  - b:99999:1", "5: servers: port '99999' is not"},
       {pool + "  - b::1", "5: servers: 'b::1' is not"},
       {pool + "  - b:1:1 a", "5: servers: two servers are named 'a'"},
       {pool + "  hash: sha1", "5: hash: 'sha1' is not one of"},
       {pool + "  hash_tag: '{'", "5: hash_tag: '{' is not two characters"},
       {pool + "  distribution: jump", "5: distribution: 'jump' is not one of ketama"},
       {pool + "  timeout: 1s", "5: timeout: '1s' is not a whole number"},
       {pool + "  backlog: many", "5: backlog: 'many' is not a whole number"},
       {pool + "  server_connections: 0", "5: server_connections: '0' is not"},
       {pool + "  timout: 1", "5: unknown key 'timout' in web; did you mean 'timeout'?"},
       {pool + "  redis_auth: secret", "5: redis_auth: only a Redis pool has this"},
       {pool + "b" + pool, "6: listen: 127.0.0.1:22121 is listed twice"}});
}

TEST(Conversion, SaysTheSameAsACarpoolFile) {
  const Config before = Parsed(
      "web cache:\n  listen: /run/w.sock 0660\n  hash: crc32\n  hash_tag: '\"#'\n"
      "  distribution: modula\n  timeout: 20000\n  server_connections: 4\n"
      "  auto_eject_hosts: true\n  server_retry_timeout: 1500\n"
      "  servers: ['::1:11212:3', 'B:11211:1', '/m.sock:2', 'c:1:1 a,b:}']\n"
      "'null':\n  listen: 127.0.0.1:1\n  distribution: random\n  servers: ['a:1:1']\n");
  const absl::StatusOr<Config> after = ParseConfig(AsCarpoolFile(before), "c.yaml");
  ASSERT_EQ(after.status().message(), "");
  EXPECT_EQ(Describe(*after), Describe(before));
  EXPECT_EQ(Describe(before),
            "listen /run/w.sock, mode 0660\n  no prefix -> web_cache\nlisten 127.0.0.1:1\n  no "
            "prefix -> null\n"
            "pool web_cache, sharded by modula of crc32, hash tag \"#, ejects dead servers\n"
            "  [::1]:11212, weight 3, named ::1:11212\n  b:11211, named B\n"
            "  /m.sock, weight 2, named /m.sock:\n  c:1, named a,b:}\n"
            "pool null, sharded\n  a:1, named a:1\n");
  EXPECT_EQ(after->pools[0].eject_for, milliseconds(1500));
  EXPECT_TRUE(after->pools[0].upstream == (UpstreamConfig{.timeout = milliseconds(20'000),
                                                          .deadline = milliseconds(20'000),
                                                          .connections = 4}));
}

TEST(CarpoolFile, RefusesPlacementsAndListenersThatMakeNoSense) {
  const std::string pool = "pools:\n  p:\n    servers: [a, 'b:1:2']\n";
  const std::string ejects = pool + "    auto_eject: true\n";
  ExpectComplaints(
      ParseConfig,
      {{pool + "    distribution: ketama", "4: distribution: ketama needs a 'hash'"},
       {pool + "    hash: md5", "4: hash: the hash md5 needs the 'distribution'"},
       {pool + "    distribution: jump", "4: distribution: b:1 has a weight"},
       {pool + "    eject_ttl: 5s", "4: eject_ttl: this pool has no 'auto_eject'"},
       {"pools: {p: {replicas: a, hash_tag: '{}'}}", "1: hash_tag: only a pool with 'servers'"},
       {"pools: {p: {servers: [a, b a], distribution: modula, hash: md5}}",
        "1: distribution: two servers are named 'a'"},
       {ejects + "  q: {servers: c}\nroutes: {pool: q, broadcast: p}",
        "6: broadcast: pool 'p' has a gutter, ejects"},
       {pool + "listen: {address: 9000, mode: '0660'}", "4: mode: only a Unix socket has one"},
       {pool + "listen: {address: 9000, routes: {pool: p}}\nroutes: {pool: p}",
        "5: routes: every listener has its own"}});
}

}  // namespace
}  // namespace carpool
