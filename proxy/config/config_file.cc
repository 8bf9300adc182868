#include "proxy/config/config_file.h"

#include <fmt/core.h>

#include <algorithm>
#include <cerrno>
#include <filesystem>
#include <fstream>
#include <set>
#include <system_error>
#include <utility>

#include "protocol/request.h"
#include "proxy/config/document.h"
#include "proxy/config/file_format.h"
#include "proxy/config/route_reader.h"
#include "proxy/config/settings.h"
#include "proxy/config/sharding.h"

namespace carpool {
namespace {

using Fields = std::vector<Field>;

constexpr std::streamsize kMaxFileBytes = 4 << 20;

std::vector<std::string> ProxyKeys() {
  std::vector<std::string> keys = {"listen", "pools", "routes"};
  AddNames(ProxySettings(), keys);
  return keys;
}

std::vector<std::string> PoolKeys() {
  std::vector<std::string> keys = {"servers", "replicas", "gutter", "gutter_ttl", "warm_from"};
  for (const auto settings : {PoolSettings(), ReplicaSettings(), ShardSettings()})
    AddNames(settings, keys);
  return keys;
}

std::vector<std::string> ServerKeys() { return {"address", "weight", "name"}; }
std::vector<std::string> ListenerKeys() { return {"address", "mode", "routes"}; }

// For a key that is right, but stands at the wrong level.
void SayWhereKeyBelongs(Mistake& mistake) {
  for (const auto& [keys, place] :
       {std::pair(ProxyKeys(), "at the top level"),
        std::pair(PoolKeys(), "in a pool, under 'pools'"),
        std::pair(RouteKeys(), "in a route, under 'routes'"),
        std::pair(ServerKeys(),
                  "in an item of 'servers', as {address: HOST, weight: 2, name: big}"),
        std::pair(ListenerKeys(), "in an item of 'listen', as {address: PATH, mode: '0660'}")}) {
    if (std::ranges::count(keys, mistake.unknown_key) == 0) continue;
    mistake.cause = fmt::format("'{}' belongs {}", mistake.unknown_key, place);
    return;
  }
}

class FileReader {
 public:
  explicit FileReader(std::string folder) : folder_(std::move(folder)) {}

  Config Read(const Field& root) && {
    const Fields fields = root.Entries(ProxyKeys());
    for (const Field& field : fields) Apply(ProxySettings(), field, config_);
    Anchor(config_.state_dir);
    Anchor(config_.security);

    const Field* pools = Find(fields, "pools");
    if (pools == nullptr) root.Reject("'pools' is missing");
    ReadPools(*pools);
    ReadListeners(Find(fields, "listen"), Find(fields, "routes"), *pools);
    for (const auto& [pool, field] : ejecting_) field.Check(CheckEjection(config_, Pool(pool)));
    RejectMisspeltReplicas();
    return std::move(config_);
  }

 private:
  struct Reference {
    Field field;
    std::string from;
    std::string to;
  };

  void Anchor(std::string& path) const {
    if (!path.empty()) path = std::filesystem::path(folder_) / path;
  }

  void Anchor(SecurityConfig& security) const {
    for (std::string* path : {&security.cert, &security.key, &security.ca, &security.auth_file})
      Anchor(*path);
  }

  void ReadListeners(const Field* listen, const Field* routes, const Field& pools) {
    std::vector<ListenerConfig> listeners;
    if (listen == nullptr) listeners.push_back({DefaultListenAddress()});
    for (const Field& item : listen == nullptr ? Fields() : listen->Items()) {
      item.Check(item.is_map() ? AddListener(ReadListenerMap(item, pools), listeners)
                               : AddListeners(item.Text(), folder_, {}, listeners));
    }
    bool routes_apply = false;
    for (ListenerConfig& listener : listeners) {
      if (!listener.routes.empty()) continue;
      listener.routes = ReadRoutes(routes, pools, config_);
      routes_apply = true;
    }
    if (routes != nullptr && !routes_apply) routes->Reject("every listener has its own");
    config_.listeners = std::move(listeners);
  }

  ListenerConfig ReadListenerMap(const Field& item, const Field& pools) const {
    const Fields fields = item.Entries(ListenerKeys());
    const Field* address = Find(fields, "address");
    if (address == nullptr) item.Reject("'address' is missing");
    ListenerConfig listener;
    address->Check(ReadAddress(address->Text(), folder_, kCarpoolPort, listener.address));
    if (const Field* mode = Find(fields, "mode")) {
      if (listener.address.family() != AF_UNIX) mode->Reject("only a Unix socket has one");
      mode->Check(ReadMode(mode->Text(), listener.mode));
    }
    if (const Field* routes = Find(fields, "routes")) {
      listener.routes = ReadRoutes(routes, pools, config_);
    }
    return listener;
  }

  void ReadPools(const Field& pools) {
    Fields entries = pools.Entries();
    std::erase_if(entries, [](const Field& it) { return IsTemplate(it, {"servers", "replicas"}); });
    if (entries.empty()) pools.Reject("there are none");
    if (entries.size() > kMaxPools) pools.Reject(fmt::format("there are more than {}", kMaxPools));
    for (const Field& entry : entries) {
      if (entry.name().empty() ||
          entry.name().find_first_not_of(kPoolNameLetters) != std::string::npos) {
        entry.Reject("a pool's name is made of letters, digits, '_', '-' and '.'");
      }
      pool_names_.push_back(entry.name());
    }
    for (const Field& entry : entries) config_.pools.push_back(ReadPool(entry));
    for (const Reference& reference : references_) RejectCycle(reference);
    for (const Reference& reference : references_) RejectNesting(reference);
  }

  PoolConfig ReadPool(const Field& entry) {
    const std::vector<std::string> keys = PoolKeys();
    if (!entry.is_map() && std::ranges::count(keys, entry.name()) > 0) {
      entry.Reject("this belongs in a pool; indent it under the pool's name");
    }
    const Fields fields = entry.Entries(keys);
    PoolConfig pool{.name = entry.name(), .replicated = Find(fields, "replicas") != nullptr};
    if (pool.replicated == (Find(fields, "servers") != nullptr)) {
      entry.Reject("a pool has either 'servers' or 'replicas'");
    }
    for (const Field& field : fields) {
      if (field.name() == "servers" || field.name() == "replicas") {
        for (const Field& item : field.Items()) ReadMembers(item, pool);
      } else if (field.name() == "gutter") {
        if (pool.replicated) field.Reject("only a pool with 'servers' has one");
        pool.gutter = PoolName(field, pool_names_);
        references_.push_back({field, pool.name, pool.gutter});
      } else if (field.name() == "warm_from") {
        pool.warm_from = PoolName(field, pool_names_);
        references_.push_back({field, pool.name, pool.warm_from});
      } else if (field.name() == "gutter_ttl") {
        if (Find(fields, "gutter") == nullptr) field.Reject("this pool has no 'gutter'");
        field.Check(ReadTtl(field.Text(), 1, pool.gutter_ttl_seconds));
      } else if (std::ranges::count(ReplicaSettings(), field.name(), &Setting<PoolConfig>::name) >
                 0) {
        ReadReplicaSetting(field, pool);
      } else {
        Apply(PoolSettings(), field, pool);
      }
    }
    Anchor(pool.upstream.security);
    if (const Field* udp = Find(fields, "udp")) udp->Check(CheckUdp(pool));
    ReadSharding(entry, fields, pool);
    return pool;
  }

  void ReadSharding(const Field& entry, const Fields& fields, PoolConfig& pool) {
    const Field* auto_eject = Find(fields, "auto_eject");
    for (const Setting<PoolConfig>& setting : ShardSettings()) {
      const Field* field = Find(fields, std::string(setting.name));
      if (field == nullptr) continue;
      if (pool.replicated) field->Reject("only a pool with 'servers' has this");
      if (setting.name.starts_with("eject_") && auto_eject == nullptr) {
        field->Reject("this pool has no 'auto_eject'");
      }
      field->Check(setting.read(field->Text(), pool));
    }
    if (auto_eject != nullptr) ejecting_.emplace_back(pool.name, *auto_eject);
    const Field* blamed = Find(fields, "distribution");
    if (blamed == nullptr) blamed = Find(fields, "hash");
    (blamed == nullptr ? entry : *blamed).Check(CheckPlacement(pool));
  }

  static void ReadReplicaSetting(const Field& field, PoolConfig& pool) {
    if (!pool.replicated) field.Reject("only a pool with 'replicas' has this");
    if (field.name() != "score" || !field.is_map()) return Apply(ReplicaSettings(), field, pool);
    const Fields power = field.Entries({"power"});
    if (power.empty()) field.Reject("'power' is missing");
    double exponent = 1;
    power[0].Check(ReadNumber(power[0].Text(), 0, 16, exponent));
    pool.score = PowerScore(exponent);
  }

  void ReadMembers(const Field& item, PoolConfig& pool) {
    if (item.is_map()) return item.Check(AddServer(ReadServerMap(item), pool));
    for (const std::string& text : SplitList(item.Text())) {
      if (pool.replicated && std::ranges::count(pool_names_, text) > 0) {
        if (std::ranges::count(pool.replica_pools, text) > 0)
          item.Reject(text + " is listed twice");
        pool.replica_pools.push_back(text);
        references_.push_back({item, pool.name, text});
        continue;
      }
      ServerConfig server;
      item.Check(ReadServer(text, folder_, server));
      if (pool.replicated && text == server.host) bare_replicas_.push_back({item, pool.name, text});
      item.Check(AddServer(server, pool));
    }
  }

  ServerConfig ReadServerMap(const Field& item) const {
    const Fields fields = item.Entries(ServerKeys());
    const Field* address = Find(fields, "address");
    if (address == nullptr) item.Reject("'address' is missing");
    ServerConfig server;
    address->Check(ReadServer(address->Text(), folder_, server));
    if (const Field* weight = Find(fields, "weight")) {
      if (server.weight != 1) weight->Reject("'address' has one too");
      weight->Check(ReadCount(weight->Text(), 1, kMaxWeight, server.weight));
    }
    if (const Field* name = Find(fields, "name")) {
      if (!server.name.empty()) name->Reject("'address' has one too");
      server.name = name->Text();
    }
    return server;
  }

  const PoolConfig& Pool(const std::string& name) const {
    return config_.pools[config_.PoolIndex(name)];
  }

  void RejectCycle(const Reference& reference) const {
    std::set<std::string> seen;
    std::vector<std::pair<std::string, std::string>> open = {{reference.to, reference.from}};
    while (!open.empty()) {
      auto [name, trail] = open.back();
      open.pop_back();
      trail += " -> " + name;
      if (name == reference.from) reference.field.Reject("the pools form a cycle: " + trail);
      // A longer chain is refused for its nesting.
      if (!seen.insert(name).second || std::ranges::count(trail, '>') > 4) continue;
      for (const std::string& next : Pool(name).PoolsUsed()) open.emplace_back(next, trail);
    }
  }

  void RejectNesting(const Reference& reference) const {
    const PoolConfig& inner = Pool(reference.to);
    if (!inner.warm_from.empty()) {
      reference.field.Reject(
          fmt::format("pool '{}' is being warmed, so no other pool can use it", inner.name));
    }
    if (reference.field.name() == "warm_from") return;
    if (!inner.gutter.empty()) {
      reference.field.Reject(
          fmt::format("pool '{}' has a gutter, so it cannot be a replica or a gutter", inner.name));
    }
    if (inner.replicated && Pool(reference.from).replicated) {
      reference.field.Reject(
          fmt::format("pool '{}' has replicas itself; list them here instead", inner.name));
    }
  }

  // A misspelt pool would otherwise pass for a host, and the pool would stand idle.
  void RejectMisspeltReplicas() const {
    const std::vector<std::string> unused = UnusedPools(config_);
    for (const Reference& host : bare_replicas_) {
      const Nearest pool = FindNearest(host.to, unused);
      if (pool.edits > 2) continue;
      host.field.Reject(
          fmt::format("there is no pool '{}'; did you mean '{}'? If it is a host, add its port",
                      host.to, pool.word));
    }
  }

  std::string folder_;
  Config config_;
  std::vector<std::string> pool_names_;
  std::vector<Reference> references_;
  std::vector<Reference> bare_replicas_;
  std::vector<std::pair<std::string, Field>> ejecting_;
};

}  // namespace

absl::StatusOr<std::string> ReadConfigBytes(const std::string& path) {
  std::ifstream file(path, std::ios::binary);
  std::string bytes;
  std::string piece(4096, '\0');
  while (file && std::ssize(bytes) <= kMaxFileBytes) {
    bytes.append(piece, 0, file.read(piece.data(), std::ssize(piece)).gcount());
  }
  if (std::ssize(bytes) > kMaxFileBytes)
    return absl::InvalidArgumentError(path + ": larger than 4 MB");
  if (!file.eof()) return absl::NotFoundError(path + ": " + std::generic_category().message(errno));
  return bytes;
}

absl::StatusOr<Config> ParseConfig(const std::string& bytes, const std::string& path) {
  try {
    return FileReader(std::filesystem::absolute(path).parent_path()).Read(Field::Parse(bytes));
  } catch (Mistake& mistake) {
    SayWhereKeyBelongs(mistake);
    absl::Status status = CheckFormat(bytes, path, FileFormat::kCarpool);
    status.Update(mistake.In(path, bytes));
    return status;
  }
}

std::vector<std::string> UnusedPools(const Config& config) {
  std::set<std::string> used;
  for (const ListenerConfig& listener : config.listeners) {
    for (const RouteConfig& route : listener.routes) {
      used.insert({route.pool, route.markers});
      used.insert(route.broadcast.begin(), route.broadcast.end());
    }
  }
  for (const PoolConfig& pool : config.pools) {
    for (const std::string& name : pool.PoolsUsed()) used.insert(name);
  }
  std::vector<std::string> unused;
  for (const PoolConfig& pool : config.pools) {
    if (!used.contains(pool.name)) unused.push_back(pool.name);
  }
  return unused;
}

}  // namespace carpool
