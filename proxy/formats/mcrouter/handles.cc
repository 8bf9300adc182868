#include "proxy/formats/mcrouter/handles.h"

#include "proxy/formats/mcrouter/handle_options.h"
#include "proxy/routing/commands.h"

namespace carpool {
namespace {

constexpr int kMaxHandleDepth = 60;
constexpr size_t kMaxHandleChildren = 4096;
constexpr const char* kDiscard = "type: discard";

const char* Discard(const JsonField& field, std::string_view lacking) {
  field.Warn(fmt::format("this has no {}, so it stores nothing, as a NullRoute", lacking));
  return kDiscard;
}

std::string_view AdviceForHandle(std::string_view type) {
  static const std::map<std::string_view, std::string_view> kAdvice = {
      {"AsynclogRoute", "use its target, as carpool replays failed deletes by itself"},
      {"HostIdRoute", "use a LatestRoute with a failover_count of 1"},
      {"L1L2CacheRoute", "use a WarmUpRoute, with l1 as cold and l2 as warm"},
      {"LoadBalancerRoute", "use a RandomRoute, or `replicas` in carpool's own file"},
      {"LoggingRoute", "use its target"},
      {"MigrateRoute", "use a WarmUpRoute, or `warm_from` in carpool's own file"},
      {"ModifyKeyRoute", "have the clients send the keys that it would make"},
  };
  const auto found = kAdvice.find(type);
  return found == kAdvice.end() ? "the manual's page on mcrouter lists those that are"
                                : found->second;
}

std::string Inline(const std::string& body) { return "{" + body + "}"; }

std::string SaltKey(const JsonField& handle) {
  const std::optional<JsonField> salt = handle.Find("salt");
  return salt ? ", salt: " + QuoteForYaml(salt->Text()) : "";
}

int64_t WholeOr(const JsonField& handle, const std::string& key, int64_t least, int64_t otherwise) {
  const std::optional<JsonField> field = handle.Find(key);
  return field ? field->Whole(least, kMaxRelativeTtl) : otherwise;
}

bool BoolOr(const JsonField& handle, const std::string& key, bool otherwise) {
  const std::optional<JsonField> field = handle.Find(key);
  return field ? field->Bool() : otherwise;
}

}  // namespace

HandleReader::HandleReader(const JsonField& root, McrouterOptions& options, std::string folder,
                           PoolList& list)
    : options_(options), folder_(std::move(folder)), list_(list), pools_(root.Find("pools")) {
  const std::optional<JsonField> named = root.Find("named_handles");
  if (!named) return;
  const bool listed = named->value().is_array();
  for (const JsonField& handle : listed ? named->Items() : named->Entries()) {
    if (!named_.emplace(listed ? handle.Get("name").Text() : handle.name(), handle).second)
      handle.Reject("another handle has this name");
  }
}

void HandleReader::WarnOfUnused() const {
  for (const auto& [name, handle] : named_) {
    if (!built_.contains(name)) handle.Warn("no route leads to this handle");
  }
  if (!pools_) return;
  std::set<std::string> used = used_pools_;
  for (const JsonField& pool : pools_->Entries()) {
    if (const auto parent = pool.Find("inherit")) used.insert(parent->Text());
  }
  for (const JsonField& pool : pools_->Entries()) {
    if (!used.contains(pool.name())) pool.Warn("no route leads to this pool");
  }
}

void HandleReader::Advise(const std::string& advice) {
  if (std::ranges::count(options_.advice, advice) == 0) options_.advice.push_back(advice);
}

std::string HandleReader::Route(const JsonField& field) {
  const ChildList routes = Routes(field);
  if (routes.size() > 1) field.Reject("this stands for several handles, where one is needed");
  return routes.empty() ? Inline(Discard(field, "handles")) : routes[0];
}

ChildList HandleReader::Routes(const JsonField& field) {
  if (++depth_ > kMaxHandleDepth)
    field.Reject("the handles form a cycle, or are nested too deeply");
  ChildList routes;
  if (field.value().is_array()) {
    for (const JsonField& item : field.Items()) {
      std::ranges::move(Routes(item), std::back_inserter(routes));
      if (routes.size() > kMaxHandleChildren) field.Reject("there are too many children");
    }
  } else if (field.value().is_string()) {
    routes = ShortForm(field);
  } else {
    // As in mcrouter, a handle with a name is made once, wherever it stands.
    const std::optional<JsonField> name = field.Find("name");
    if (name && built_.contains(name->Text())) {
      routes = built_.at(name->Text());
    } else {
      routes = Typed(field.Get("type").Text(), field);
      if (name) built_[name->Text()] = routes;
    }
  }
  --depth_;
  return routes;
}

ChildList HandleReader::ShortForm(const JsonField& field) {
  const std::string text = field.Text();
  if (built_.contains(text)) return built_.at(text);
  if (named_.contains(text)) {
    const ChildList routes = Routes(named_.at(text));
    return built_[text] = routes;
  }
  const std::string type = text.substr(0, text.find('|'));
  Json handle = Json::object();
  if (type != text) {
    const char* key = type == "ErrorRoute" ? "response" : "children";
    handle[type == "Pool" || type == "PoolRoute" ? "pool" : key] = text.substr(type.size() + 1);
  }
  return Typed(type, field.InPlace(handle));
}

ChildList HandleReader::Typed(const std::string& type, const JsonField& handle) {
  if (type == "Pool") {
    handle.Takes({"pool"});
    return Pool(handle.Get("pool")).EachServer(list_);
  }
  if (type == "PoolRoute") return {PoolRoute(handle)};
  std::string body;
  if (type == "OperationSelectorRoute" || type == "PrefixPolicyRoute") {
    body = OperationSelector(handle);
  } else if (type == "PrefixSelectorRoute") {
    body = PrefixSelector(handle);
  } else if (type == "FailoverWithExptimeRoute") {
    body = FailoverWithExptime(handle);
  } else if (type == "ModifyExptimeRoute") {
    body = ModifyExptime(handle);
  } else if (type == "WarmUpRoute") {
    handle.Takes({"cold", "warm", "exptime"});
    body = RouteBody(
        "miss_failover", {Route(handle.Get("cold")), Route(handle.Get("warm"))},
        fmt::format(", prefer_misses: false, refill_ttl: {}", WholeOr(handle, "exptime", 0, 0)));
  } else if (type == "RateLimitRoute") {
    handle.Takes({"target", "rates"});
    body = RouteBody("rate_limit", {Route(handle.Get("target"))}, RateKeys(handle.Get("rates")));
  } else if (type == "NullRoute" || type == "DevNullRoute") {
    handle.Takes({});
    body = kDiscard;
  } else if (type == "ErrorRoute") {
    handle.Takes({"response"});
    const std::optional<JsonField> response = handle.Find("response");
    body = "type: error, message: " + QuoteForYaml(response ? response->Text() : "refused");
  } else {
    body = OverChildren(type, handle);
  }
  const std::optional<JsonField> name = handle.Find("name");
  return {list_.Add(name ? name->Text() : type, body, /*counts=*/type == "RateLimitRoute")};
}

std::string HandleReader::OverChildren(const std::string& type, const JsonField& handle) {
  static const std::map<std::string, std::string> kReplies = {{"AllSyncRoute", "worst"},
                                                              {"AllFastestRoute", "fastest"},
                                                              {"AllInitialRoute", "first"},
                                                              {"AllMajorityRoute", "majority"},
                                                              {"AllAsyncRoute", "none"}};
  std::string route = "error_failover";
  std::string keys;
  if (kReplies.contains(type)) {
    handle.Takes({"children"});
    route = "fan_out";
    keys = ", reply: " + kReplies.at(type);
  } else if (type == "FailoverRoute") {
    handle.Takes({"children", "failover_errors"});
    keys = FailoverErrorKeys(handle);
  } else if (type == "LatestRoute") {
    handle.Takes({"children", "failover_errors", "failover_count", "salt"});
    keys = fmt::format(", order: by_host, tries: {}{}{}", WholeOr(handle, "failover_count", 1, 5),
                       SaltKey(handle), FailoverErrorKeys(handle));
  } else if (type == "RandomRoute") {
    handle.Takes({"children"});
    keys = ", order: random, tries: 1";
  } else if (type == "MissFailoverRoute") {
    handle.Takes({"children", "return_best_on_error"});
    route = "miss_failover";
    keys = fmt::format(", prefer_misses: {}", BoolOr(handle, "return_best_on_error", false));
  } else if (type == "HashRoute") {
    handle.Takes({"children", "hash_func", "salt", "weights"});
    route = "hash";
  } else if (type.ends_with("Route")) {
    handle.Reject(fmt::format("{} is not supported; {}", type, AdviceForHandle(type)));
  } else {
    handle.Reject(fmt::format("'{}' is neither a type of handle nor the name of one", type));
  }
  const ChildList children = Routes(handle.Get("children"));
  if (children.empty()) return Discard(handle, "children");
  if (route == "hash") keys = HashKeys(handle, {}, children.size());
  if (route == "fan_out" && children.size() > 1) {
    Advise(type +
           " copies keys. carpool's own `replicas` also keeps racing writes, counters and cas "
           "values in step, and fails no write for one dead replica");
  }
  return RouteBody(route, children, keys);
}

McrouterPool HandleReader::Pool(const JsonField& field) {
  if (field.value().is_object())
    return {field.Get("name").Text(), field, pools_, options_, folder_};
  const std::optional<JsonField> pool = pools_ ? pools_->Find(field.Text()) : std::nullopt;
  if (!pool) field.Reject(fmt::format("there is no pool '{}'", field.Text()));
  used_pools_.insert(field.Text());
  return {field.Text(), *pool, pools_, options_, folder_};
}

std::string HandleReader::PoolRoute(const JsonField& handle) {
  handle.Takes({"pool", "hash", "shadows", "rates", "asynclog"});
  const McrouterPool pool = Pool(handle.Get("pool"));
  if (pool.size() == 0) return Inline(Discard(handle, "servers"));
  const std::optional<JsonField> hash = handle.Find("hash");
  if (hash && hash->value().is_object()) hash->Takes({"hash_func", "salt", "weights"});
  const std::string hash_keys = HashKeys(hash, pool.weights(), pool.size());
  const std::vector<Shadow> shadows = Shadows(handle);
  const auto covers_all = [&](const Shadow& it) { return it.from == 0 && it.to >= pool.size(); };
  const auto shade = [&](std::string& route, const Shadow& shadow) {
    route = list_.Add(pool.name() + ".shadowed",
                      RouteBody("shadow", {route, shadow.target}, shadow.keys));
  };

  std::string route;
  if (hash_keys.empty() && std::ranges::all_of(shadows, covers_all)) route = pool.Sharded(list_);
  if (route.empty()) {
    ChildList servers = pool.EachServer(list_);
    for (const Shadow& shadow : shadows) {
      for (size_t i = shadow.from; !covers_all(shadow) && i < std::min(shadow.to, pool.size()); ++i)
        shade(servers[i], shadow);
    }
    route = list_.Add(pool.name(), RouteBody("hash", servers, hash_keys));
  }
  for (const Shadow& shadow : shadows) {
    if (covers_all(shadow)) shade(route, shadow);
  }
  if (const auto rates = handle.Find("rates")) {
    route = list_.Add(pool.name() + ".limited", RouteBody("rate_limit", {route}, RateKeys(*rates)),
                      /*counts=*/true);
  }
  if (!BoolOr(handle, "asynclog", true) || !options_.hides_failed_deletes) return route;
  return list_.Add("PoolRoute." + pool.name(),
                   RouteBody("hide_failures", {route}, ", commands: delete"));
}

std::vector<HandleReader::Shadow> HandleReader::Shadows(const JsonField& handle) {
  const std::optional<JsonField> list = handle.Find("shadows");
  if (!list) return {};
  const auto ends_of = [](const JsonField& range) {
    if (range.Items().size() != 2) range.Reject("expected [START, END]");
    return range.Items();
  };
  std::vector<Shadow> shadows;
  for (const JsonField& item : list->Items()) {
    item.Takes({"target", "index_range", "key_fraction_range"});
    const std::vector<JsonField> fraction = ends_of(item.Get("key_fraction_range"));
    const double least = fraction[0].Number(0, 1);
    Shadow shadow{.target = Route(item.Get("target")),
                  .keys = fmt::format(", fraction: [{}, {}]", least, fraction[1].Number(least, 1))};
    if (const auto range = item.Find("index_range")) {
      shadow.from = ends_of(*range)[0].Whole(0, INT32_MAX);
      shadow.to = ends_of(*range)[1].Whole(shadow.from, INT32_MAX);
    }
    if (shadow.from == shadow.to)
      item.Warn("this shadows nothing, as no server is in its index_range");
    shadows.push_back(shadow);
  }
  return shadows;
}

std::string HandleReader::OperationSelector(const JsonField& handle) {
  static const std::set<std::string> kUnrouted = {
      "lease-get", "lease-set", "metaget", "flush_all", "flush_regex", "stats", "version", "exec"};
  handle.Takes({"operation_policies", "default_policy"});
  ChildList entries;
  const std::optional<JsonField> policies = handle.Find("operation_policies");
  for (const JsonField& policy : policies ? policies->Entries() : std::vector<JsonField>()) {
    if (kUnrouted.contains(policy.name())) {
      policy.Warn("this has no effect, as carpool does not route that command");
    } else if (std::count(kCommandNames.begin(), &kCommandNames[kClassicCommands], policy.name()) >
               0) {
      entries.push_back(policy.name() + ": " + Route(policy));
    } else {
      policy.Reject("there is no such command");
    }
  }
  const std::optional<JsonField> rest = handle.Find("default_policy");
  return fmt::format("type: by_command, commands: {{{}}}{}", fmt::join(entries, ", "),
                     rest ? ", default: " + Route(*rest) : "");
}

std::string HandleReader::PrefixSelector(const JsonField& handle) {
  handle.Takes({"policies", "wildcard"});
  const std::optional<JsonField> policies = handle.Find("policies");
  const std::optional<JsonField> rest = handle.Find("wildcard");
  if (!policies && !rest) handle.Reject("give 'policies' or 'wildcard'");
  ChildList entries;
  for (const JsonField& policy : policies ? policies->Entries() : std::vector<JsonField>())
    entries.push_back(Json(policy.name()).dump() + ": " + Route(policy));
  return fmt::format("type: by_prefix, prefixes: {{{}}}{}", fmt::join(entries, ", "),
                     rest ? ", default: " + Route(*rest) : "");
}

std::string HandleReader::FailoverWithExptime(const JsonField& handle) {
  handle.Takes({"normal", "failover", "failover_exptime", "failover_errors"});
  const int64_t ttl = WholeOr(handle, "failover_exptime", 0, 60);
  ChildList children = {Route(handle.Get("normal"))};
  const std::optional<JsonField> spares = handle.Find("failover");
  for (const std::string& spare : spares ? Routes(*spares) : ChildList()) {
    children.push_back(ttl == 0 ? spare
                                : Inline(RouteBody("ttl", {spare}, fmt::format(", max: {}", ttl))));
    Advise(
        "FailoverWithExptimeRoute makes every write wait for a delete in the failover pool. "
        "carpool's own `gutter` sends that only after an outage");
  }
  return RouteBody("error_failover", children, FailoverErrorKeys(handle));
}

std::string HandleReader::ModifyExptime(const JsonField& handle) {
  handle.Takes({"target", "exptime", "action"});
  const int64_t ttl = handle.Get("exptime").Whole(0, kMaxRelativeTtl);
  const std::optional<JsonField> action = handle.Find("action");
  const bool caps = action && action->Text() == "min";
  if (action && !caps && action->Text() != "set") action->Reject("expected set or min");
  if (caps && ttl == 0) handle.Reject("an exptime of 0 lowers nothing; use its target");
  return RouteBody("ttl", {Route(handle.Get("target"))},
                   fmt::format(", {}: {}", caps ? "max" : "set", ttl));
}

}  // namespace carpool
