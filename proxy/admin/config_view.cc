#include "proxy/admin/config_view.h"

#include <fmt/core.h>

#include <span>

#include "proxy/admin/json.h"
#include "proxy/config/settings.h"

namespace carpool {
namespace {

constexpr size_t kMostChangesLogged = 100;

AdminJson ValueOf(const std::string& text) {
  const AdminJson value = AdminJson::parse(text, nullptr, /*allow_exceptions=*/false);
  if (value.is_number() || value.is_boolean()) return Dump(value) == text ? value : AdminJson(text);
  return text.empty() ? AdminJson() : AdminJson(text);
}

template <typename Target>
void AddSettings(std::span<const Setting<Target>> settings, const Target& target, AdminJson& json) {
  for (const Setting<Target>& it : settings) json[std::string(it.name)] = ValueOf(it.show(target));
}

AdminJson ServerView(const ServerConfig& server) {
  AdminJson json = {{"address", (server.all_addresses ? "dns+" : "") + server.id()}};
  if (server.weight != 1) json["weight"] = server.weight;
  if (!server.name.empty()) json["name"] = server.name;
  if (!server.zone.empty()) json["zone"] = server.zone;
  if (server.draining) json["draining"] = true;
  return json.size() == 1 ? json["address"] : json;
}

AdminJson PoolView(const PoolConfig& pool) {
  if (pool.route != nullptr) return AdminJson::parse(pool.route_json, nullptr, false);
  AdminJson members = pool.replica_pools;
  for (const ServerConfig& server : pool.servers) members.push_back(ServerView(server));
  AdminJson json = {{pool.replicated ? "replicas" : "servers", members},
                    {"gutter", ValueOf(pool.gutter)},
                    {"warm_from", ValueOf(pool.warm_from)},
                    {"zone", ValueOf(pool.zone)}};
  if (!pool.gutter.empty()) json["gutter_ttl"] = fmt::format("{}s", pool.gutter_ttl_seconds);
  AddSettings(PoolSettings(), pool, json);
  AddSettings(pool.replicated ? ReplicaSettings() : ShardSettings(), pool, json);
  if (pool.replicated && pool.score_name.front() <= '9')
    json["score"] = {{"power", ValueOf(pool.score_name)}};
  return json;
}

AdminJson RouteView(const RouteConfig& route) {
  AdminJson json = {{"prefix", route.prefix}, {"pool", route.pool}};
  AddSettings(RouteSettings(), route, json);
  json["broadcast"] = route.broadcast.empty() ? AdminJson() : AdminJson(route.broadcast);
  json["markers"] = ValueOf(route.markers);
  if (route.markers.empty()) return json;
  json["marker_ttl"] = fmt::format("{}s", route.marker_ttl_seconds);
  json["mark_deletes"] = route.mark_deletes;
  return json;
}

AdminJson ConfigView(const Config& config) {
  AdminJson json;
  AddSettings(ProxySettings(), config, json);
  for (const ListenerConfig& listener : config.listeners) {
    AdminJson view = {{"address", listener.address.ToString()}};
    view["mode"] =
        listener.mode == 0 ? AdminJson() : AdminJson(fmt::format("{:04o}", listener.mode));
    for (const RouteConfig& route : listener.routes) view["routes"].push_back(RouteView(route));
    json["listen"].push_back(view);
  }
  for (const PoolConfig& pool : config.pools) json["pools"][pool.name] = PoolView(pool);
  return json;
}

// A list of things that have names becomes a map, so that one more in front changes no other.
AdminJson ByName(const AdminJson& list) {
  AdminJson map = AdminJson::object();
  for (const AdminJson& item : list) {
    const AdminJson& name =
        item.is_object() ? item.value("address", item.value("prefix", AdminJson())) : item;
    if (!name.is_string() || map.contains(name)) return list;
    const auto text = name.get<std::string>();
    map[text.empty() ? "(no prefix)" : text] = item;
  }
  return map;
}

void Compare(const std::string& path, const AdminJson& before, const AdminJson& after,
             std::vector<std::string>& lines) {
  if (before == after) return;
  const auto [old_map, new_map] = before.is_array() && after.is_array()
                                      ? std::pair(ByName(before), ByName(after))
                                      : std::pair(before, after);
  const size_t count = lines.size();
  if (old_map.is_object() && new_map.is_object()) {
    const std::string start = path.empty() ? "" : path + ".";
    for (const auto& [key, value] : old_map.items()) {
      if (!new_map.contains(key)) lines.push_back(fmt::format("{}: {} is removed", path, key));
    }
    for (const auto& [key, value] : new_map.items()) {
      if (old_map.contains(key)) {
        Compare(start + key, old_map[key], value, lines);
      } else {
        lines.push_back(fmt::format("{}: {} is added", path, key));
      }
    }
  }
  if (lines.size() == count)
    lines.push_back(fmt::format("{}: {} becomes {}", path, Dump(before), Dump(after)));
}

}  // namespace

std::string RenderConfig(const Config& config) { return Dump(ConfigView(config), 2) + "\n"; }

std::vector<std::string> DescribeChanges(const Config& before, const Config& after) {
  std::vector<std::string> lines;
  Compare("", ConfigView(before), ConfigView(after), lines);
  if (const size_t count = lines.size(); count > kMostChangesLogged) {
    lines.resize(kMostChangesLogged);
    lines.push_back(fmt::format("and {} more changes", count - kMostChangesLogged));
  }
  if (before.security.secrets != after.security.secrets)
    lines.emplace_back("the certificates or passwords for clients have changed");
  for (const PoolConfig& pool : after.pools) {
    const size_t old = before.PoolIndex(pool.name);
    if (old < before.pools.size() &&
        before.pools[old].upstream.security.secrets != pool.upstream.security.secrets)
      lines.push_back(
          fmt::format("pools.{}: its certificates or password have changed", pool.name));
  }
  if (lines.empty()) lines.emplace_back("no setting in force has changed");
  return lines;
}

}  // namespace carpool
