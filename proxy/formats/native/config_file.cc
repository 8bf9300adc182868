#include "proxy/formats/native/config_file.h"

#include <fmt/core.h>

#include <algorithm>
#include <filesystem>
#include <utility>

#include "proxy/config/document.h"
#include "proxy/config/settings.h"
#include "proxy/formats/file_format.h"
#include "proxy/formats/native/route_list.h"
#include "proxy/formats/native/written_route.h"
#include "proxy/formats/review.h"
#include "proxy/routes/shorthand.h"

namespace carpool {
namespace {

using Fields = std::vector<Field>;

std::vector<std::string> ProxyKeys() {
  std::vector<std::string> keys = {"listen", "pools", "routes"};
  AddNames(ProxySettings(), keys);
  return keys;
}

std::vector<std::string> PoolKeys() {
  std::vector<std::string> keys = {"servers",   "replicas", "gutter", "gutter_ttl",
                                   "warm_from", "zone",     "type"};
  for (const auto settings : {PoolSettings(), ReplicaSettings(), ShardSettings()})
    AddNames(settings, keys);
  return keys;
}

std::vector<std::string> ServerKeys() { return {"address", "weight", "name", "zone", "draining"}; }
std::vector<std::string> ListenerKeys() { return {"address", "mode", "routes"}; }

// For a key that is right, but stands at the wrong level.
void SayWhereKeyBelongs(ConfigError& mistake) {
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

    const Field pools = root.Get("pools");
    ReadPools(pools);
    ReadListeners(Find(fields, "listen"), Find(fields, "routes"), pools);
    CheckGraph(pools);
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
    std::vector<RouteConfig> shared;
    for (ListenerConfig& listener : listeners) {
      if (!listener.routes.empty()) continue;
      if (shared.empty()) shared = ReadRouteList(routes, pools);
      listener.routes = shared;
    }
    if (routes != nullptr && shared.empty()) routes->Reject("every listener has its own");
    config_.listeners = std::move(listeners);
  }

  ListenerConfig ReadListenerMap(const Field& item, const Field& pools) {
    const Fields fields = item.Entries(ListenerKeys());
    const Field address = item.Get("address");
    ListenerConfig listener;
    address.Check(ReadAddress(address.Text(), folder_, kCarpoolPort, listener.address));
    if (const Field* mode = Find(fields, "mode")) {
      if (listener.address.family() != AF_UNIX) mode->Reject("only a Unix socket has one");
      mode->Check(ReadMode(mode->Text(), listener.mode));
    }
    if (const Field* routes = Find(fields, "routes")) {
      listener.routes = ReadRouteList(routes, pools);
    }
    return listener;
  }

  void ReadPools(const Field& pools) {
    Fields entries = pools.Entries();
    std::erase_if(entries,
                  [](const Field& it) { return IsTemplate(it, {"servers", "replicas", "type"}); });
    if (entries.empty()) pools.Reject("there are none");
    if (entries.size() > kMaxPools) pools.Reject(fmt::format("there are more than {}", kMaxPools));
    for (const Field& entry : entries) {
      if (entry.name() != AsPoolName(entry.name()))
        entry.Reject("a pool's name is made of letters, digits, '_', '-' and '.'");
      pool_names_.push_back(entry.name());
    }
    for (const Field& entry : entries) config_.pools.push_back(ReadPool(entry));
    CheckGraph(pools);
  }

  void ReadPoolKey(const Field& field, const Fields& fields, PoolConfig& pool) {
    if (field.name() == "servers" || field.name() == "replicas") {
      for (const Field& item : field.Items()) ReadMembers(item, pool);
    } else if (field.name() == "gutter") {
      pool.gutter = PoolName(field, pool_names_);
      references_.push_back({field, pool.name, pool.gutter});
    } else if (field.name() == "zone") {
      pool.zone = field.Text();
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

  PoolConfig ReadPool(const Field& entry) {
    const std::vector<std::string> keys = PoolKeys();
    if (!entry.is_map() && std::ranges::count(keys, entry.name()) > 0) {
      entry.Reject("this belongs in a pool; indent it under the pool's name");
    }
    if (entry.Has("type")) {
      PoolConfig pool{.name = entry.name()};
      ReadWrittenRoute(entry, {}, pool_names_, pool);
      for (const std::string& child : pool.children)
        references_.push_back({entry, pool.name, child});
      return pool;
    }
    const Fields fields = entry.Entries(keys);
    PoolConfig pool{.name = entry.name(), .replicated = Find(fields, "replicas") != nullptr};
    if (pool.replicated == (Find(fields, "servers") != nullptr)) {
      entry.Reject("a pool has either 'servers' or 'replicas'");
    }
    for (const Field& field : fields) ReadPoolKey(field, fields, pool);
    Anchor(pool.upstream.security);
    if (const Field* udp = Find(fields, "udp")) udp->Check(CheckUdp(pool));
    ReadSharding(entry, fields, pool);
    if (pool.replica_pools.empty() && std::ranges::all_of(pool.servers, &ServerConfig::draining))
      entry.Reject("every server is draining");
    if (pool.auto_eject && pool.migrate.value_or(false))
      entry.Reject("with 'auto_eject' keys have no fixed homes to migrate between");
    return pool;
  }

  static void ReadSharding(const Field& entry, const Fields& fields, PoolConfig& pool) {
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
    pool.score_name = fmt::format("{}", exponent);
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
    const Field address = item.Get("address");
    ServerConfig server;
    address.Check(ReadServer(address.Text(), folder_, server));
    if (const Field* weight = Find(fields, "weight")) {
      if (server.weight != 1) weight->Reject("'address' has one too");
      weight->Check(ReadCount(weight->Text(), 1, kMaxWeight, server.weight));
    }
    if (const Field* name = Find(fields, "name")) {
      if (!server.name.empty()) name->Reject("'address' has one too");
      server.name = name->Text();
    }
    if (const Field* zone = Find(fields, "zone")) server.zone = zone->Text();
    if (const Field* it = Find(fields, "draining"))
      it->Check(ReadBool(it->Text(), server.draining));
    return server;
  }

  void CheckGraph(const Field& otherwise_blamed) const {
    const std::optional<GraphError> error = Validate(ExpandRoutes(config_));
    if (!error) return;
    for (const Reference& reference : references_) {
      if (reference.from == error->from && reference.to == error->to)
        reference.field.Reject(error->cause);
    }
    otherwise_blamed.Reject(error->cause);
  }

  std::vector<RouteConfig> ReadRouteList(const Field* list, const Field& pools) {
    std::vector<RouteConfig> routes = ReadRoutes(list, pools, config_);
    for (size_t i = 0; list != nullptr && i < routes.size(); ++i) {
      for (const std::string& target : routes[i].broadcast)
        references_.push_back({list->Items()[i].Get("broadcast"), "", target});
    }
    return routes;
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
};

}  // namespace

absl::StatusOr<Config> ParseConfig(const std::string& bytes, const std::string& path) {
  try {
    return FileReader(std::filesystem::absolute(path).parent_path()).Read(Field::Parse(bytes));
  } catch (ConfigError& mistake) {
    SayWhereKeyBelongs(mistake);
    return BlameFormatOr(mistake.In(path, bytes), bytes, path, FileFormat::kCarpool);
  }
}

}  // namespace carpool
