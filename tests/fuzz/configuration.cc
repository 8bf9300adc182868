// Any bytes, as any kind of configuration file, give a configuration or a message that names the
// file. What `carpool convert` prints loads, and means the same.
#include <netdb.h>

#include "proxy/formats/mcrouter/mcrouter_file.h"
#include "proxy/formats/native/config_file.h"
#include "proxy/formats/review.h"
#include "proxy/formats/twemproxy/conversion.h"
#include "proxy/formats/twemproxy/twemproxy_file.h"
#include "proxy/runtime/check.h"
#include "tests/fuzz/target.h"

// A made-up host name must not reach a resolver.
// NOLINTNEXTLINE(readability-identifier-naming): it takes the place of the C library's.
extern "C" int getaddrinfo(const char* /*name*/, const char* /*service*/, const addrinfo* /*hints*/,
                           addrinfo** /*found*/) {
  return EAI_NONAME;
}

namespace carpool::fuzz {
namespace {

constexpr const char* kPath = "/etc/file.yaml";

bool Loaded(const absl::StatusOr<Config>& config) {
  if (!config.ok()) Check(std::string(config.status().message()).starts_with(kPath));
  if (config.ok()) Review(*config);
  return config.ok();
}

void FuzzConfig(std::string_view input) {
  const absl::StatusOr<Config> config = ParseConfig(std::string(input), kPath);
  if (Loaded(config))
    Check(!config->pools.empty() && !config->listeners.empty() && !Describe(*config).empty());
}

void FuzzTwemproxy(std::string_view input) {
  const absl::StatusOr<Config> config =
      ParseTwemproxyConfig(std::string(input), kPath, RedisPools::kSkip);
  if (!Loaded(config)) return;
  const std::string text = AsCarpoolFile(*config);
  // The emitter replaces what is not valid UTF-8.
  if (std::ranges::any_of(text + Describe(*config),
                          [](char byte) { return byte < '\n' || byte == '\\'; }))
    return;
  const absl::StatusOr<Config> converted = ParseConfig(text, kPath);
  Check(converted.ok() && Describe(*converted) == Describe(*config));
}

void FuzzMcrouter(std::string_view input) {
  const absl::StatusOr<Config> config = ParseMcrouterConfig(std::string(input), kPath);
  if (Loaded(config)) Check(config->mcrouter != nullptr && !Describe(*config).empty());
}

const bool kMcrouterTarget = Register(
    "mcrouter",
    {FuzzMcrouter,
     {R"({ // two pools
"pools": {"A": {"servers": ["a:1", "[::1]:2:ascii:ssl", "unix:/s",], "weights": [1, 0.5]},
  "B": {"inherit": "A", "keep_routing_prefix": true, "server_timeout": 5, "region": "r", "cluster": "c"}},
"named_handles": [{"name": "n", "type": "PoolRoute", "pool": "A", "hash": {"salt": "s"},
  "rates": {"gets_rate": 1}, /* and */ "shadows": [
    {"target": "PoolRoute|B", "index_range": [0, 1], "key_fraction_range": [0, 0.1]}]}],
"routes": [{"aliases": ["/././", "/a/b/"], "route": {"type": "PrefixSelectorRoute",
  "policies": {"a": "n", "b": "ErrorRoute|no"}, "wildcard": "HashRoute|Pool|B"}}]})",
      R"({"pools": {"A": {"servers": ["a:1", "b:1"]}}, "route": {"type": "OperationSelectorRoute",
"default_policy": "AllSyncRoute|Pool|A", "operation_policies": {
  "get": {"type": "LatestRoute", "children": ["Pool|A", "NullRoute"], "failover_count": 2},
  "gets": {"type": "WarmUpRoute", "cold": "PoolRoute|A", "warm": "MissFailoverRoute|Pool|A"},
  "add": {"type": "ModifyExptimeRoute", "target": "RandomRoute|Pool|A", "exptime": 1, "action": "min"},
  "set": {"type": "FailoverWithExptimeRoute", "normal": "PoolRoute|A", "failover": "Pool|A",
    "failover_errors": {"gets": ["tko"], "updates": []}}}}})"}});

const bool kConfigTarget = Register(
    "config", {FuzzConfig,
               {R"({"pools": {"main": {"servers": ["a:1:2 b", "[::1]:5"], "timeout": "1m30s"}}},)",
                R"(defaults: &d {timeout: 1s, connections: 2}
listen: [":1", "unix:/run/c.sock", {address: 2, routes: {pool: b}}]
state_dir: ~/${PATH}
max_value_bytes: 1Mi
pools:
  a: {<<: *d, servers: dns+a, gutter: b, hash: md5, distribution: Ketama}
  b:
    servers: [{address: b, weight: 2, name: n}]
  c: {replicas: [b, d], score: {power: 2}, warm_from: a}
routes:
- {prefix: "hot:", pool: c, leases: true, broadcast: b, markers: b}
- pool: a
)"}});

const bool kTwemproxyTarget =
    Register("twemproxy", {FuzzTwemproxy, {R"(base: &b {hash: md5, timeout: 400}
a/b:
  <<: *b
  listen: 127.0.0.1:22121
  hash_tag: "{}"
  distribution: modula
  auto_eject_hosts: true
  server_retry_timeout: 2000
  servers:
   - 127.0.0.1:11211:1 one
   - /run/m.sock:2
a_b: {listen: /run/a.sock 0660, servers: ["::1:11211:1"], backlog: 5}
r: {listen: "127.0.0.1:1", redis: true, servers: ["a:1:1"]}
)"}});

}  // namespace
}  // namespace carpool::fuzz
