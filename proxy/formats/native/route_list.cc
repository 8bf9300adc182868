#include "proxy/formats/native/route_list.h"

#include <fmt/core.h>

#include <algorithm>
#include <set>

#include "protocol/request.h"
#include "proxy/config/settings.h"
#include "proxy/formats/native/written_route.h"
#include "proxy/formats/review.h"

namespace carpool {
namespace {

void ReadBroadcast(const Field& list, const std::vector<std::string>& names, RouteConfig& route) {
  for (const Field& item : list.Items()) {
    const std::string target = PoolName(item, names);
    if (target == route.pool) item.Reject("this is the route's own pool");
    if (std::ranges::count(route.broadcast, target) > 0) item.Reject(target + " is listed twice");
    route.broadcast.push_back(target);
  }
}

// Its requests count towards a pool named after its type.
std::string AddWrittenPool(const Field& item, const Field& type, Config& config,
                           const std::vector<std::string>& names) {
  PoolConfig pool{.name = type.Text()};
  for (int i = 2; config.PoolIndex(pool.name) < config.pools.size(); ++i)
    pool.name = fmt::format("{}-{}", type.Text(), i);
  if (config.pools.size() == kMaxPools) item.Reject("there are too many pools");
  std::vector<std::string> keys = RouteKeys();
  std::erase(keys, "pool");
  ReadWrittenRoute(item, keys, names, pool);
  return config.pools.emplace_back(std::move(pool)).name;
}

RouteConfig ReadRoute(const Field& item, Config& config, const std::vector<std::string>& names) {
  const std::vector<Field> fields = item.Entries();
  RouteConfig route;
  if (const Field* type = Find(fields, "type")) {
    route.pool = AddWrittenPool(item, *type, config, names);
  } else {
    if (Find(item.Entries(RouteKeys()), "pool") == nullptr) item.Reject("'pool' is missing");
    route.pool = PoolName(*Find(fields, "pool"), names);
  }
  for (const Field& field : fields) {
    const std::string& key = field.name();
    if (key.starts_with("lease_") && Find(fields, "leases") == nullptr)
      field.Reject("this route has no 'leases'");
    if (key.starts_with("mark") && Find(fields, "markers") == nullptr)
      field.Reject("this route has no 'markers'");
    if (key == "prefix") route.prefix = field.Text();
    if (key == "broadcast") ReadBroadcast(field, names, route);
    if (key == "markers") route.markers = PoolName(field, names);
    if (key == "marker_ttl") field.Check(ReadTtl(field.Text(), 1, route.marker_ttl_seconds));
    if (key == "mark_deletes") field.Check(ReadBool(field.Text(), route.mark_deletes));
    Apply(RouteSettings(), field, route);
  }
  if (route.prefix.size() > kMaxKeyBytes) item.Reject("the prefix is longer than any key");
  return route;
}

}  // namespace

std::vector<std::string> RouteKeys() {
  std::vector<std::string> keys = {"prefix",  "pool",       "broadcast",
                                   "markers", "marker_ttl", "mark_deletes"};
  AddNames(RouteSettings(), keys);
  return keys;
}

std::vector<RouteConfig> ReadRoutes(const Field* list, const Field& pools, Config& config) {
  if (list == nullptr) {
    const std::vector<std::string> outermost = UnusedPools(config);
    if (outermost.size() != 1)
      pools.Reject("with several pools, 'routes' must say which takes which keys");
    return {{.pool = outermost[0]}};
  }
  std::vector<std::string> names;
  names.reserve(config.pools.size());
  for (const PoolConfig& pool : config.pools) names.push_back(pool.name);
  std::vector<RouteConfig> routes;
  std::set<std::string> prefixes;
  bool has_markers = false;
  bool takes_markers = false;
  for (const Field& item : list->Items()) {
    RouteConfig route = ReadRoute(item, config, names);
    if (!prefixes.insert(route.prefix).second) {
      item.Reject(route.prefix.empty()
                      ? "two routes have no prefix"
                      : fmt::format("two routes have the prefix '{}'", route.prefix));
    }
    has_markers |= !route.markers.empty();
    takes_markers |= route.prefix.starts_with(kMarkerPrefix);
    if (has_markers && takes_markers)
      item.Reject(fmt::format("with 'markers', no prefix may start with '{}'", kMarkerPrefix));
    routes.push_back(std::move(route));
  }
  return routes;
}

}  // namespace carpool
