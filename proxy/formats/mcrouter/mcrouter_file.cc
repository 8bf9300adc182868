#include "proxy/formats/mcrouter/mcrouter_file.h"

#include <absl/strings/escaping.h>

#include <ctime>
#include <filesystem>

#include "proxy/formats/file_format.h"
#include "proxy/formats/mcrouter/handles.h"
#include "proxy/formats/native/config_file.h"
#include "proxy/routing/routing_key.h"
#include "proxy/runtime/log.h"

namespace carpool {
namespace {

// By routing prefix.
std::map<std::string, std::string> ReadTopRoutes(const JsonField& root, const std::string& usual,
                                                 HandleReader& handles) {
  const std::optional<JsonField> list = root.Find("routes");
  if (list.has_value() == root.Find("route").has_value())
    root.Reject("give either 'route' or 'routes'");
  if (!list) return {{usual, handles.Route(root.Get("route"))}};
  std::map<std::string, std::string> routes;
  const auto add = [&](const JsonField& place, const std::string& prefix,
                       const std::string& route) {
    if (!IsRoutingPrefix(prefix)) place.Reject(fmt::format("'{}' is not /REGION/CLUSTER/", prefix));
    if (!routes.emplace(prefix, route).second) place.Reject(prefix + " has a route already");
  };
  if (list->value().is_object()) {
    for (const JsonField& entry : list->Entries()) add(entry, entry.name(), handles.Route(entry));
  } else {
    for (const JsonField& item : list->Items()) {
      item.Takes({"aliases", "route"});
      const std::string route = handles.Route(item.Get("route"));
      for (const JsonField& alias : item.Get("aliases").Items()) add(alias, alias.Text(), route);
    }
  }
  if (!routes.contains(usual)) {
    list->Reject(
        fmt::format("none has the default prefix {}; name one of theirs with --route_prefix, or as "
                    "mcrouter with --route-prefix",
                    usual));
  }
  return routes;
}

std::string Translate(const JsonField& root, const std::string& folder, McrouterOptions& options) {
  root.Takes({"pools", "named_handles", "route", "routes"});
  PoolList list;
  HandleReader handles(root, options, folder, list);
  ChildList prefixes;
  for (auto [prefix, route] : ReadTopRoutes(root, options.route_prefix, handles)) {
    // With a name, its aliases are known to be one route.
    if (route.starts_with('{')) route = list.Add("route", route.substr(1, route.size() - 2));
    prefixes.push_back(Json(prefix).dump(-1, ' ', false, Json::error_handler_t::replace) + ": " +
                       route);
  }
  handles.WarnOfUnused();
  std::string top =
      list.Add("prefixes",
               fmt::format("type: routing_prefix, prefixes: {{{}}}, default: {}{}",
                           fmt::join(prefixes, ", "), QuoteForYaml(options.route_prefix),
                           options.unknown_prefix_to_default ? ", unknown_to_default: true" : ""));
  if (options.big_value_bytes != 0) {
    top = list.Add("big_values",
                   RouteBody("big_values", {top},
                             fmt::format(", chunk_bytes: {}, show_flag: {}",
                                         options.big_value_bytes, !options.hides_big_value_flag)));
  }
  top = list.Add("mcrouter", RouteBody("hide_failures", {top}, ", commands: [incr, decr]"));
  return fmt::format("errors_as_misses: {}\nallow_flush: {}\npools:\n{}routes:\n  - pool: {}\n",
                     options.get_errors_are_misses, options.allow_flush, list.lines(), top);
}

}  // namespace

absl::StatusOr<Config> ParseMcrouterConfig(const std::string& bytes, const std::string& path,
                                           McrouterOptions options) {
  const auto placed = [&](std::string_view cause) { return path + ": " + AsText(cause); };
  JsonWarnings warnings;
  try {
    const Json json = ParseMcrouterJson(bytes, warnings);
    options.json = json.dump(2);
    options.as_carpool_file =
        Translate({json, warnings}, std::filesystem::absolute(path).parent_path(), options);
  } catch (const JsonError& mistake) {
    absl::Status status = absl::InvalidArgumentError(placed(mistake.message));
    // Any JSON with `pools` would pass for carpool's own file.
    if (!options.json.empty() || bytes.starts_with('{')) return status;
    return BlameFormatOr(status, bytes, path, FileFormat::kMcrouter);
  }
  absl::StatusOr<Config> config = ParseConfig(options.as_carpool_file, path);
  if (!config.ok()) {
    // Without the number of a line that its author has never seen.
    const std::string message(config.status().message());
    return absl::InvalidArgumentError(placed(message.substr(message.find(' ', path.size()) + 1)));
  }
  for (const std::string& warning : std::set(warnings.begin(), warnings.end()))
    config->warnings.push_back(placed(warning));
  const std::array<uint32_t, 4> digest = Md5Words(bytes);
  options.md5 =
      absl::BytesToHexString({reinterpret_cast<const char*>(digest.data()), sizeof digest});
  options.path = path;
  options.loaded_unix = std::time(nullptr);
  config->mcrouter = std::make_shared<McrouterOptions>(std::move(options));
  return config;
}

}  // namespace carpool
