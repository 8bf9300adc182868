#include "proxy/app/flags.h"

#include <fmt/core.h>
#include <gflags/gflags.h>

#include <algorithm>
#include <filesystem>
#include <iterator>
#include <map>
#include <optional>
#include <set>
#include <vector>

#include "proxy/app/listeners.h"
#include "proxy/app/mcrouter_flags.h"
#include "proxy/config/settings.h"
#include "proxy/formats/mcrouter/mcrouter_file.h"
#include "proxy/formats/native/config_file.h"
#include "proxy/formats/nesting_check.h"
#include "proxy/formats/review.h"
#include "proxy/formats/twemproxy/twemproxy_file.h"
#include "proxy/routes/shorthand.h"
#include "proxy/routing/routing_key.h"
#include "proxy/runtime/flag_list.h"

DEFINE_string(servers, "", "one sharded pool: HOST[:PORT[:WEIGHT]][ NAME] or PATH, with commas");
DEFINE_string(replicas, "", "one replicated pool: HOST[:PORT] or PATH, with commas");
DEFINE_string(config, "", "a YAML file of pools and routes, reloaded when it changes");
DEFINE_string(twemproxy_config, "", "twemproxy's YAML file, reloaded when it changes");
DEFINE_string(mcrouter_config, "", "mcrouter's JSON file, reloaded when it changes");
DEFINE_string(route_prefix, "", "for --mcrouter_config: that of the keys that have none (/././)");
DEFINE_bool(skip_redis_pools, false, "take only the memcached pools of --twemproxy_config");
DEFINE_bool(echo, false, "for invalidate: print each key once it is delivered or recorded");
DEFINE_bool(check, false, "validate the configuration and exit");

// Each of these overrides the key of the same name. The defaults are in config.h.
DEFINE_string(listen, "", "addresses or socket paths, with commas (127.0.0.1:11311)");
DEFINE_string(threads, "", "reactors (one per usable core)");
DEFINE_bool(pin, false, "pin each reactor to a core");
DEFINE_string(linger, "", "the longest wait for a fuller batch under load (200us)");
DEFINE_string(busy_poll, "", "the longest poll before a sleep, with servers close by (50us)");
DEFINE_string(max_connections, "", "clients at once (what the descriptor limit allows)");
DEFINE_string(state_dir, "", "where owed deletes survive a restart (nowhere)");
DEFINE_string(dns_server, "", "the resolver's address (from /etc/resolv.conf)");
DEFINE_string(engine, "", "io_uring or epoll (auto: io_uring where the kernel allows it)");
DEFINE_string(admin, "", "the address of the status page, metrics and health checks (off)");
DEFINE_string(twemproxy_stats, "", "a port or address for statistics in twemproxy's JSON (off)");
DEFINE_bool(top, true, "sample requests for the admin port's /top; --notop does not");
DEFINE_string(top_keys, "", "whole, or prefix to show keys there only up to a colon (whole)");
DEFINE_bool(takeover, false, "take the clients and sockets of a running carpool, which then ends");
DEFINE_string(tls_cert, "", "a PEM certificate chain; clients must then use TLS");
DEFINE_string(tls_key, "", "its private key (in the certificate's file)");
DEFINE_string(tls_client_ca, "", "clients must show a certificate that this authority signed");
DEFINE_string(auth_file, "", "lines of USER:PASSWORD, one of which clients must send first");
DEFINE_bool(server_tls, false, "use TLS towards the servers");
DEFINE_string(server_tls_ca, "", "the authority of their certificates (the system's)");
DEFINE_string(server_tls_name, "", "the name in their certificates (each one's host)");
DEFINE_bool(server_tls_verify, true, "check their certificates; --noserver_tls_verify does not");
DEFINE_string(server_tls_cert, "", "a certificate to show them");
DEFINE_string(server_tls_key, "", "its private key (in the certificate's file)");
DEFINE_string(server_auth_file, "", "a file with the USER:PASSWORD to send them");
DEFINE_string(dns_refresh, "", "how often names are resolved again (5s)");
DEFINE_string(stats_poll, "", "how often each server's statistics are read (2s)");
DEFINE_bool(watch, true, "reload when a file changes; with --nowatch only on SIGHUP");
DEFINE_bool(allow_flush, true, "pass flush_all on; --noallow_flush refuses it");
DEFINE_bool(errors_as_misses, false, "answer a get that no server answered as a miss");
DEFINE_string(max_value_bytes, "", "the largest value (64m)");
DEFINE_string(max_buffer_bytes, "", "all buffers together (256m, or four of the largest values)");
DEFINE_string(max_owed_keys, "", "deletes kept for a server that is down (100000)");
DEFINE_string(client_stall_timeout, "", "how long a client may leave its replies unread (10s)");
DEFINE_string(drain_timeout, "", "how long open requests get after SIGTERM (5s)");
DEFINE_string(timeout, "", "how long a server may be silent (500ms)");
DEFINE_string(deadline, "", "how long a request may take while bytes flow (10s)");
DEFINE_string(connections, "", "per server and reactor (1)");
DEFINE_string(window, "", "fixed keys in flight per server and reactor (0: adaptive)");
DEFINE_string(debt_overflow, "", "past max_owed_keys: flush or accept_stale (by the pool's kind)");
DEFINE_bool(udp, false, "send gets by UDP, to the same port");
DEFINE_string(udp_timeout, "", "when a key that UDP has not brought is a miss (50ms)");
DEFINE_bool(leases, false, "one client fills a key that is missing, and the others wait for it");
DEFINE_string(lease_ttl, "", "how long a lease lasts (10s)");
DEFINE_string(lease_wait, "", "how long a get waits for another's fill (500ms)");
DEFINE_string(lease_interval, "", "the least time between grants of one key (0)");
DEFINE_string(distribution, "", "for shards: rendezvous, ketama, modula, jump or ch3 (rendezvous)");
DEFINE_string(hash, "", "for ketama and modula: fnv1a_64, md5 or another of twemproxy's");
DEFINE_string(hash_tag, "", "for shards: two characters around the part of a key that places it");
DEFINE_bool(auto_eject, false, "for shards: place keys among the servers that are up");
DEFINE_string(eject_for, "", "the least time that an ejected server stays out (0)");
DEFINE_string(eject_ttl, "", "the longest that a value lives away from its own server (60s)");
DEFINE_string(writes, "", "for replicas: all or cache_aside (all)");
DEFINE_string(min_percent, "", "for replicas: the least share of reads (1)");
DEFINE_string(score, "", "for replicas: linear, sqrt, log or equal (linear)");
DEFINE_string(zone, "", "where this proxy is; it reads from the replicas of its own zone");
DEFINE_bool(refill, true, "for replicas: refill one that restarts or joins; --norefill does not");
DEFINE_string(hedge_percent, "",
              "for replicas: the most reads that are sent twice when overdue (5)");
DEFINE_string(copy_rate, "", "keys a second, for a refill or a migration (2000)");
DEFINE_bool(migrate, true, "move keys when the servers change (with the default distribution)");
DEFINE_string(migration_delay, "", "how far apart proxies may hear of such a change (30s)");
DEFINE_string(lease_scope, "", "connection, or key for clients that pool connections (connection)");
DEFINE_string(memory_poll, "", "for replicas: how often their memory is read (1s)");

namespace carpool {
namespace {

// The flags that were given several values, of which only the last counts.
std::set<std::string> overridden_flags;
// What `carpool mcrouter` was given.
std::optional<McrouterCommandLine> mcrouter_line;

// gflags keeps a flag's last value, and says nothing of the others.
void GatherRepeats(std::span<const std::string> arguments) {
  std::map<std::string, std::vector<std::string>> values;
  for (size_t i = 0; i < arguments.size() && arguments[i] != "--"; ++i) {
    const std::string& word = arguments[i];
    const size_t start = word.find_first_not_of('-');
    const size_t equals = word.find('=');
    gflags::CommandLineFlagInfo flag;
    if (start == 0 || start == std::string::npos ||
        !gflags::GetCommandLineFlagInfo(word.substr(start, equals - start).c_str(), &flag) ||
        flag.type == "bool")
      continue;
    values[flag.name].push_back(equals == std::string::npos ? arguments[++i]
                                                            : word.substr(equals + 1));
  }
  for (const auto& [name, given] : values) {
    if (std::ranges::count(given, given.front()) == std::ssize(given)) continue;
    if (name == "servers" || name == "replicas" || name == "listen") {
      std::string all;
      for (const std::string& list : given) all += list.ends_with(',') ? list : list + ",";
      gflags::SetCommandLineOption(name.c_str(), all.c_str());
    } else {
      overridden_flags.insert(name);
    }
  }
}

std::string& ConfigPath() {
  if (!FLAGS_mcrouter_config.empty()) return FLAGS_mcrouter_config;
  return FLAGS_config.empty() ? FLAGS_twemproxy_config : FLAGS_config;
}

bool HasInlineConfig() { return mcrouter_line && !mcrouter_line->config_text.empty(); }

absl::Status Blame(std::string_view flag, const ValueError& problem) {
  if (!problem) return absl::OkStatus();
  return absl::InvalidArgumentError(fmt::format("--{}: {}", flag, *problem));
}

template <typename Target>
absl::Status Override(std::span<const Setting<Target>> settings, Target& target) {
  absl::Status status;
  for (const Setting<Target>& setting : settings) {
    if (const auto text = GivenFlag(setting.name))
      status.Update(Blame(setting.name, setting.read(*text, target)));
  }
  return status;
}

absl::StatusOr<Config> OnePool() {
  PoolConfig pool{.name = "main", .replicated = GivenFlag("replicas").has_value()};
  for (const std::string& text : SplitList(pool.replicated ? FLAGS_replicas : FLAGS_servers)) {
    ServerConfig server;
    ValueError problem = ReadServer(text, std::filesystem::current_path(), server);
    if (!problem) problem = AddServer(server, pool);
    if (problem) return Blame(pool.replicated ? "replicas" : "servers", problem);
  }
  return Config{.listeners = {{DefaultListenAddress(), {{.pool = pool.name}}}}, .pools = {pool}};
}

absl::Status OverrideSharding(Config& config) {
  absl::Status status;
  for (PoolConfig& pool : config.pools) {
    if (!pool.sharded()) continue;
    status.Update(Override(ShardSettings(), pool));
    status.Update(Blame(GivenFlag("distribution") ? "distribution" : "hash", CheckPlacement(pool)));
  }
  for (const Setting<PoolConfig>& setting : ShardSettings()) {
    if (!GivenFlag(setting.name)) continue;
    if (std::ranges::none_of(config.pools, &PoolConfig::sharded)) {
      status.Update(Blame(setting.name, "no pool is sharded"));
    }
    if (setting.name.starts_with("eject_") &&
        std::ranges::none_of(config.pools, &PoolConfig::auto_eject)) {
      status.Update(Blame(setting.name, "no pool has auto_eject"));
    }
  }
  return status;
}

absl::Status OverrideAll(Config& config) {
  absl::Status status = Override(ProxySettings(), config);
  status.Update(OverrideSharding(config));
  if (const auto bad = Validate(ExpandRoutes(config)))
    status.Update(Blame("auto_eject", bad->cause));
  bool has_replicas = false;
  for (PoolConfig& pool : config.pools) {
    status.Update(Override(PoolSettings(), pool));
    // mcrouter's file says which servers take TLS.
    SecurityConfig& security = pool.upstream.security;
    if (config.mcrouter && !security.tls) security = {.auth_file = security.auth_file};
    if (security.tls && !security.verify && mcrouter_line)
      config.warnings.push_back(
          fmt::format("pool '{}': no certificate is checked; give --pem-ca-path", pool.name));
    if (pool.replicated) status.Update(Override(ReplicaSettings(), pool));
    if (GivenFlag("udp")) status.Update(Blame("udp", CheckUdp(pool)));
    has_replicas |= pool.replicated;
  }
  for (const Setting<PoolConfig>& setting : ReplicaSettings()) {
    if (!has_replicas && GivenFlag(setting.name))
      status.Update(Blame(setting.name, "no pool has replicas"));
  }
  for (ListenerConfig& listener : config.listeners) {
    for (RouteConfig& route : listener.routes) status.Update(Override(RouteSettings(), route));
  }
  if (GivenFlag("listen")) status.Update(Blame("listen", OverrideListeners(FLAGS_listen, config)));
  return status;
}

absl::Status CheckSource() {
  int sources = HasInlineConfig() ? 1 : 0;
  for (const char* flag :
       {"servers", "replicas", "config", "twemproxy_config", "mcrouter_config"}) {
    sources += GivenFlag(flag) ? 1 : 0;
  }
  if (sources != 1) {
    return absl::InvalidArgumentError(
        "give exactly one of --servers, --replicas, --config, --twemproxy_config and "
        "--mcrouter_config; see --help");
  }
  for (const char* flag : {"config", "twemproxy_config", "mcrouter_config"}) {
    const std::optional<std::string> path = GivenFlag(flag);
    if (const ValueError bad = path ? ReadFileName(*path, ConfigPath()) : ValueError())
      return Blame(flag, bad);
  }
  if (FLAGS_skip_redis_pools && FLAGS_twemproxy_config.empty()) {
    return Blame("skip_redis_pools", "it is for --twemproxy_config");
  }
  if (GivenFlag("route_prefix")) {
    if (FLAGS_mcrouter_config.empty()) return Blame("route_prefix", "it is for --mcrouter_config");
    if (!IsRoutingPrefix(FLAGS_route_prefix))
      return Blame("route_prefix", "expected /REGION/CLUSTER/");
  }
  return absl::OkStatus();
}

// What another flag said would be missing from the output.
absl::Status CheckConversion() {
  std::vector<gflags::CommandLineFlagInfo> flags;
  gflags::GetAllFlags(&flags);
  for (const gflags::CommandLineFlagInfo& flag : flags) {
    if (!flag.is_default && flag.filename == __FILE__ && flag.name != "twemproxy_config" &&
        flag.name != "skip_redis_pools" && flag.name != "mcrouter_config" &&
        flag.name != "route_prefix") {
      return Blame(flag.name,
                   "`carpool convert` takes only --twemproxy_config and --skip_redis_pools, "
                   "or --mcrouter_config and --route_prefix");
    }
  }
  return absl::OkStatus();
}

// As `mcrouter ARGS` or `carpool mcrouter ARGS`, it sets the flags that those stand for.
absl::StatusOr<CommandLine> ParseAsMcrouter(std::span<const std::string> arguments) {
  absl::StatusOr<McrouterCommandLine> parsed = ParseMcrouterFlags(arguments);
  if (!parsed.ok()) return parsed.status();
  mcrouter_line = *parsed;
  for (const auto& [name, value] : parsed->own_flags) {
    if (gflags::SetCommandLineOption(name.c_str(), value.c_str()).empty())
      return Blame(name, "expected true or false");
  }
  CommandLine line{.as_mcrouter = true,
                   .check = FLAGS_check,
                   .help = GivenFlag("help").has_value(),
                   .version = GivenFlag("version").has_value(),
                   .takeover = FLAGS_takeover};
  if (line.help || line.version) return line;
  if (absl::Status status = CheckSource(); !status.ok()) return status;
  line.config_path = ConfigPath();
  return line;
}

// `wait` or `top`, and perhaps an address.
absl::StatusOr<CommandLine> ParseAdminCommand(std::span<char*> words) {
  const std::string_view verb = words[0];
  if (words.size() > 2)
    return absl::InvalidArgumentError(
        fmt::format("`carpool {}` takes a proxy's admin address", verb));
  CommandLine line;
  Address& admin = (verb == "wait" ? line.admin_to_wait_for : line.admin_to_watch).emplace();
  if (const ValueError bad =
          ReadTcpAddress(words.size() == 2 ? words[1] : "127.0.0.1", kCarpoolPort + 1, admin))
    return absl::InvalidArgumentError(*bad);
  return line;
}

absl::StatusOr<Config> ReadSource(const std::string& file_bytes) {
  McrouterOptions options = mcrouter_line ? mcrouter_line->options : McrouterOptions();
  if (GivenFlag("route_prefix")) options.route_prefix = FLAGS_route_prefix;
  if (mcrouter_line && HasInlineConfig())
    return ParseMcrouterConfig(mcrouter_line->config_text, "--config-str", options);
  if (!FLAGS_mcrouter_config.empty())
    return ParseMcrouterConfig(file_bytes, FLAGS_mcrouter_config, options);
  if (ConfigPath().empty()) return OnePool();
  if (!FLAGS_config.empty()) return ParseConfig(file_bytes, FLAGS_config);
  return ParseTwemproxyConfig(file_bytes, FLAGS_twemproxy_config,
                              FLAGS_skip_redis_pools ? RedisPools::kSkip : RedisPools::kRefuse);
}

}  // namespace

absl::StatusOr<CommandLine> ParseCommandLine(int argc, char** argv) {
  const std::vector<std::string> arguments(argv + 1, argv + argc);
  if (std::filesystem::path(argv[0]).filename() == "mcrouter") return ParseAsMcrouter(arguments);
  if (argc > 1 && arguments[0] == "mcrouter")
    return ParseAsMcrouter(std::span(arguments).subspan(1));
  gflags::ParseCommandLineNonHelpFlags(&argc, &argv, /*remove_flags=*/true);
  GatherRepeats(arguments);
  CommandLine line{.from_twemproxy = !FLAGS_twemproxy_config.empty(),
                   .check = FLAGS_check,
                   .help = GivenFlag("help").has_value(),
                   .version = GivenFlag("version").has_value()};
  if (line.help || line.version) return line;
  const std::string_view verb = argc > 1 ? argv[1] : "";
  if (verb == "wait" || verb == "top") return ParseAdminCommand(std::span(argv, argc).subspan(1));
  line.invalidate = verb == "invalidate";
  line.convert = verb == "convert";
  line.echo = FLAGS_echo;
  line.takeover = FLAGS_takeover;
  const bool routes = verb == "route";
  if (routes && argc < 3) return absl::InvalidArgumentError("`carpool route` needs a key");
  if (routes) line.key_to_route = argv[2];
  if (const int extra = 1 + (line.invalidate || line.convert ? 1 : 0) + (routes ? 2 : 0);
      argc > extra) {
    return absl::InvalidArgumentError(fmt::format("'{}' is not a flag; see --help", argv[extra]));
  }
  if (line.echo && !line.invalidate) return Blame("echo", "it is for `carpool invalidate`");
  absl::Status status = line.convert ? CheckConversion() : absl::OkStatus();
  status.Update(CheckSource());
  if (!status.ok()) return status;
  line.config_path = ConfigPath();
  return line;
}

absl::StatusOr<Config> Configure(const std::string& file_bytes) {
  absl::StatusOr<Config> config = ReadSource(file_bytes);
  if (!config.ok()) return config;
  if (absl::Status status = OverrideAll(*config); !status.ok()) return status;
  if (const ValueError bad = CheckNesting(*config)) return absl::InvalidArgumentError(*bad);
  for (const std::string& flag : overridden_flags) {
    config->warnings.push_back(
        fmt::format("--{} is given more than once, and only the last counts", flag));
  }
  // Once, and not at every reload.
  if (mcrouter_line)
    std::ranges::move(std::exchange(mcrouter_line->warnings, {}),
                      std::back_inserter(config->warnings));
  std::ranges::move(Review(*config), std::back_inserter(config->warnings));
  return config;
}

std::string Usage() {
  if (mcrouter_line) return McrouterUsage();
  return "carpool, a memcached proxy that merges its clients' gets.\n\n"
         "  carpool --servers=cache1:11211,cache2:11211     one sharded pool\n"
         "  carpool --replicas=cache1:11211,cache2:11211    one replicated pool\n"
         "  carpool --config=carpool.yaml [--check]\n"
         "  carpool --twemproxy_config=nutcracker.yml [--check]\n"
         "  carpool --mcrouter_config=config.json [--check]\n"
         "  carpool mcrouter -p 5000 -f config.json         with mcrouter's own flags\n"
         "  carpool convert --twemproxy_config=FILE         print it as a carpool file\n"
         "  carpool convert --mcrouter_config=FILE\n"
         "  carpool wait [127.0.0.1:11312]                  wait until the next restart is safe\n"
         "  carpool top [127.0.0.1:11312]                   show hot keys, slow requests and more\n"
         "  carpool invalidate --config=carpool.yaml        delete the keys on standard input\n"
         "  carpool route KEY --config=carpool.yaml         say where a key goes, and why\n\n"
         "Flags override the file. Defaults are in brackets.\n\n" +
         ListFlags(__FILE__);
}

}  // namespace carpool
