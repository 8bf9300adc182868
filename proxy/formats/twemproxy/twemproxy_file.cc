#include "proxy/formats/twemproxy/twemproxy_file.h"

#include <fmt/core.h>

#include <algorithm>
#include <array>
#include <limits>
#include <map>
#include <set>
#include <utility>

#include "proxy/config/document.h"
#include "proxy/config/settings.h"
#include "proxy/formats/file_format.h"

namespace carpool {
namespace {

using std::chrono::milliseconds;

constexpr milliseconds kDefaultRetryTimeout(30'000);

// A key that changes nothing here.
struct IdleKey {
  std::string_view name;
  // For a switch, the position that carpool is in anyway. Other keys take a number.
  std::optional<bool> agrees;
  std::string_view instead;
};

constexpr auto kIdleKeys = std::to_array<IdleKey>({
    {"backlog", {}, "the queue is as long as net.core.somaxconn allows"},
    {"client_connections", {}, "--max_connections limits the clients of all pools together"},
    {"preconnect", false, "a server is connected to at its first request"},
    {"redis_db", {}, "this pool is memcached"},
    {"reuseport", false, "one carpool uses every core, and shares its port with no other process"},
    {"server_failure_limit",
     {},
     "a server is down after a failed connect, silence on a new connection, or several broken "
     "ones"},
    {"tcpkeepalive", true, "keepalive is always on"},
});

int64_t WholeOf(const Field& field, int64_t least = 0) {
  int64_t value = 0;
  field.Check(ReadWhole(field.Text(), least, std::numeric_limits<int32_t>::max(), value));
  return value;
}

bool IsOn(const Field* field) {
  bool on = false;
  if (field != nullptr) field->Check(ReadBool(field->Text(), on));
  return on;
}

// Takes the last `separator` off `text`, and returns what followed it.
std::optional<std::string> TakeLast(std::string& text, char separator) {
  const size_t at = text.rfind(separator);
  if (at == std::string::npos) return {};
  std::string last = text.substr(at + 1);
  text.resize(at);
  return last;
}

// twemproxy reads from the right, so it writes an IPv6 address without brackets.
std::string JoinHostAndPort(const std::string& host, const std::string& port) {
  const bool bare_ipv6 = host.find(':') != std::string::npos && !host.starts_with('[');
  return (bare_ipv6 ? "[" + host + "]" : host) + ":" + port;
}

ServerConfig ReadTwemproxyServer(const Field& item) {
  std::string host = item.Text();
  const bool is_path = host.starts_with('/');
  const std::optional<std::string> name = TakeLast(host, ' ');
  const bool has_blanks = name == "" || host.find(' ') != std::string::npos;
  const std::optional<std::string> weight = TakeLast(host, ':');
  const std::optional<std::string> port = is_path ? std::string() : TakeLast(host, ':');
  const std::string malformed =
      fmt::format("'{}' is not HOST:PORT:WEIGHT [NAME] or /PATH:WEIGHT [NAME]", item.Text());
  if (has_blanks || !weight || !port || (!is_path && port->empty())) item.Reject(malformed);

  ServerConfig server;
  item.Check(
      ReadServer((is_path ? host : JoinHostAndPort(host, *port)) + ":" + *weight, "", server));
  if (server.all_addresses || is_path != (server.port == 0)) item.Reject(malformed);
  // Always named, since twemproxy hashes the host and the port as they are spelt.
  server.name = name.value_or(server.port == kMemcachedPort ? host : host + ":" + *port);
  return server;
}

ListenerConfig ReadTwemproxyListener(const Field& field) {
  ListenerConfig listener;
  std::string address = field.Text();
  const bool is_path = address.starts_with('/');
  if (is_path) {
    if (const auto mode = TakeLast(address, ' ')) field.Check(ReadMode(*mode, listener.mode));
  } else {
    const std::optional<std::string> port = TakeLast(address, ':');
    if (!port || address.find('/') != std::string::npos) {
      field.Reject(fmt::format("'{}' is not HOST:PORT or /PATH [MODE]", field.Text()));
    }
    address = JoinHostAndPort(address, *port);
  }
  field.Check(ReadAddress(address, "", 0, listener.address));
  return listener;
}

class TwemproxyReader {
 public:
  TwemproxyReader(std::string path, RedisPools redis) : path_(std::move(path)), redis_(redis) {}

  Config Read(const Field& root) && {
    const std::vector<Field> entries = root.Entries();
    if (entries.size() > kMaxPools)
      root.Reject(fmt::format("there are more than {} pools", kMaxPools));
    for (const Field& entry : entries) names_.insert(entry.name());
    for (const Field& entry : entries) {
      if (!IsTemplate(entry, {"listen"})) ReadPool(entry);
    }
    if (config_.pools.empty()) root.Reject("there are no pools of memcached");
    return std::move(config_);
  }

 private:
  void Warn(const Field& field, std::string_view text) {
    config_.warnings.push_back(
        fmt::format("{}:{}: {}: {}", path_, field.line(), field.name(), text));
  }

  void ReadPool(const Field& entry) {
    std::vector<std::string> keys = {"listen",
                                     "servers",
                                     "hash",
                                     "hash_tag",
                                     "distribution",
                                     "timeout",
                                     "redis",
                                     "redis_auth",
                                     "auto_eject_hosts",
                                     "server_connections",
                                     "server_retry_timeout"};
    for (const IdleKey& key : kIdleKeys) keys.emplace_back(key.name);
    if (IsOn(Find(entry.Entries(), "redis"))) {
      if (redis_ == RedisPools::kSkip) return Warn(entry, "this Redis pool is left out");
      entry.Get("redis").Reject(
          fmt::format("pool '{}' is a Redis pool, and carpool speaks only memcached; "
                      "--skip_redis_pools leaves it out",
                      entry.name()));
    }
    const std::vector<Field> fields = entry.Entries(keys);
    const Field listen = entry.Get("listen");
    const Field servers = entry.Get("servers");

    PoolConfig pool{.name = ReadName(entry),
                    .scheme = {Distribution::kKetama, KeyHash::kFnv1aOf64},
                    .auto_eject = IsOn(Find(fields, "auto_eject_hosts"))};
    // twemproxy waits for ever by default, and carpool never does.
    pool.upstream.timeout = pool.upstream.deadline;
    if (pool.auto_eject) pool.eject_for = kDefaultRetryTimeout;
    for (const Field& item : servers.Items()) {
      item.Check(AddServer(ReadTwemproxyServer(item), pool));
    }
    for (const Field& field : fields) ReadSetting(field, pool);
    if (const Field* distribution = Find(fields, "distribution")) {
      ReadDistribution(*distribution, pool);
    }

    ListenerConfig listener = ReadTwemproxyListener(listen);
    listener.routes = {{.pool = pool.name}};
    listen.Check(AddListener(std::move(listener), config_.listeners));
    config_.pools.push_back(std::move(pool));
  }

  std::string ReadName(const Field& entry) {
    std::string name = AsPoolName(entry.name());
    if (name == entry.name()) return name;
    const std::string stem = name;
    while (!names_.insert(name).second) name = fmt::format("{}_{}", stem, 1 + ++clashes_[stem]);
    Warn(entry, fmt::format("carpool calls this pool '{}'", name));
    return name;
  }

  void ReadSetting(const Field& field, PoolConfig& pool) {
    const std::string& key = field.name();
    if (key == "hash") {
      const std::string text = Lower(field.Text());
      if (text == Name(KeyHash::kXxh3)) field.Reject("twemproxy has no xxh3");
      field.Check(ReadChoice(text, kKeyHashNames, pool.scheme.hash));
    } else if (key == "hash_tag") {
      field.Check(ReadHashTag(field.Text(), pool.scheme.hash_tag));
    } else if (key == "timeout") {
      const milliseconds timeout(AtMost(field, milliseconds(kLongestPeriod).count()));
      if (timeout.count() > 0) pool.upstream.timeout = timeout;
      pool.upstream.deadline = std::max(pool.upstream.deadline, pool.upstream.timeout);
    } else if (key == "server_connections") {
      pool.upstream.connections = AtMost(field, kMaxConnections, /*least=*/1);
    } else if (key == "server_retry_timeout") {
      const milliseconds absence(AtMost(field, milliseconds(kLongestPeriod).count()));
      if (!pool.auto_eject) return Warn(field, "has no effect without auto_eject_hosts");
      pool.eject_for = absence;
    } else if (key == "redis_auth") {
      field.Reject("only a Redis pool has this");
    } else if (const auto* idle = std::ranges::find(kIdleKeys, key, &IdleKey::name);
               idle != kIdleKeys.end()) {
      if (!idle->agrees) WholeOf(field);
      if (idle->agrees && IsOn(&field) == *idle->agrees) return;
      Warn(field, fmt::format("has no effect: {}", idle->instead));
    }
  }

  int64_t AtMost(const Field& field, int64_t most, int64_t least = 0) {
    const int64_t value = WholeOf(field, least);
    if (value > most) Warn(field, fmt::format("lowered to {}, the most that carpool takes", most));
    return std::min(value, most);
  }

  void ReadDistribution(const Field& field, PoolConfig& pool) {
    const std::string text = Lower(field.Text());
    if (text == "modula") {
      pool.scheme.distribution = Distribution::kModula;
    } else if (text == "random") {
      // Any server is one that twemproxy might have drawn, and a fixed one keeps every promise.
      pool.scheme = {};
      for (ServerConfig& server : pool.servers) server.weight = 1;
      Warn(field,
           "keys are spread evenly, but each stays on one server, so that a get finds a set");
    } else if (text != "ketama") {
      field.Reject(fmt::format("'{}' is not one of ketama, modula, random", text));
    }
  }

  std::string path_;
  RedisPools redis_;
  std::set<std::string> names_;  // in the file, and given
  std::map<std::string, int> clashes_;
  Config config_;
};

}  // namespace

absl::StatusOr<Config> ParseTwemproxyConfig(const std::string& bytes, const std::string& path,
                                            RedisPools redis) {
  try {
    return TwemproxyReader(path, redis).Read(Field::Parse(bytes));
  } catch (const ConfigError& mistake) {
    return BlameFormatOr(mistake.In(path, bytes), bytes, path, FileFormat::kTwemproxy);
  }
}

}  // namespace carpool
