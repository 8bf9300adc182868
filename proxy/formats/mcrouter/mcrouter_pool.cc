#include "proxy/formats/mcrouter/mcrouter_pool.h"

#include <absl/strings/str_split.h>

namespace carpool {
namespace {

constexpr int64_t kLongestTimeoutMs = kLongestPeriod / std::chrono::milliseconds(1);

// The pool's keys, and those that it inherits.
std::map<std::string, JsonField> KeysOfPool(JsonField pool, const std::optional<JsonField>& all) {
  std::map<std::string, JsonField> keys;
  for (std::set<std::string> seen;;) {
    pool.Takes({"servers", "protocol", "server_timeout", "keep_routing_prefix", "weights",
                "inherit", "region", "cluster"});
    for (const JsonField& entry : pool.Entries()) keys.emplace(entry.name(), entry);
    const std::optional<JsonField> parent = pool.Find("inherit");
    if (!parent) return keys;
    const std::optional<JsonField> next = all ? all->Find(parent->Text()) : std::nullopt;
    if (!next) parent->Reject(fmt::format("there is no pool '{}'", parent->Text()));
    if (!seen.insert(parent->Text()).second) parent->Reject("the pools inherit in a cycle");
    pool = *next;
  }
}

void CheckServerProtocol(const JsonField& field, const std::string& protocol) {
  if (Lower(protocol) != "ascii")
    field.Reject(fmt::format("the protocol '{}' is not supported; use ascii", protocol));
}

int64_t TimeoutByDistance(const McrouterOptions& options, const std::string& region,
                          const std::string& cluster) {
  if (!options.route_prefix.starts_with("/" + region + "/")) return options.cross_region_timeout_ms;
  return options.route_prefix.ends_with("/" + cluster + "/") ? options.within_cluster_timeout_ms
                                                             : options.cross_cluster_timeout_ms;
}

}  // namespace

McrouterPool::McrouterPool(std::string name, const JsonField& pool,
                           const std::optional<JsonField>& all, const McrouterOptions& options,
                           const std::string& folder)
    : name_(std::move(name)), timeout_ms_(options.timeout_ms) {
  const std::map<std::string, JsonField> keys = KeysOfPool(pool, all);
  if (!keys.contains("servers")) pool.Reject("'servers' is missing");
  for (const auto& [key, field] : keys) {
    if (key == "protocol") CheckServerProtocol(field, field.Text());
    if (key == "server_timeout") timeout_ms_ = field.Whole(1, kLongestTimeoutMs);
    if (key == "keep_routing_prefix") keeps_prefix_ = field.Bool();
    if (key == "weights") weights_ = field;
  }
  for (const JsonField& item : keys.at("servers").Items())
    servers_.push_back(ReadServerSpec(item, folder));
  if (keys.contains("region") && keys.contains("cluster")) {
    const int64_t by_distance =
        TimeoutByDistance(options, keys.at("region").Text(), keys.at("cluster").Text());
    if (by_distance != 0) timeout_ms_ = by_distance;
  }
}

McrouterPool::Server McrouterPool::ReadServerSpec(const JsonField& field,
                                                  const std::string& folder) {
  if (!field.value().is_string())
    field.Reject("expected HOST:PORT; for a handle in a server's place, use a HashRoute");
  const std::string text = field.Text();
  const size_t colon = text.find(':', text.starts_with('[') ? text.find(']') : 0);
  if (colon == std::string::npos) field.Reject(fmt::format("'{}' needs a port", text));
  const std::vector<std::string> parts = absl::StrSplit(text.substr(colon + 1), ':');
  std::string host = text.substr(0, colon);
  // mcrouter takes brackets round any host.
  if (host.starts_with('[') && host.ends_with(']') && !IsIpv6(host))
    host = host.substr(1, host.size() - 2);
  const std::string address = host + ":" + parts[0];
  ServerConfig server;
  if (const ValueError bad = ReadServer(address, folder, server)) field.Reject(*bad);
  if (!server.name.empty() || server.all_addresses || server.weight != 1 || parts[0].empty() ||
      parts.size() > 4)
    field.Reject(fmt::format("'{}' is not HOST:PORT[:PROTOCOL[:SECURITY]]", text));
  if (parts.size() > 1) CheckServerProtocol(field, parts[1]);
  if (parts.size() > 2 && parts[2] != "plain" && parts[2] != "ssl")
    field.Reject(fmt::format("the security '{}' is not supported; use plain or ssl", parts[2]));
  if (parts.size() > 3 && parts[3] != "notcompressed")
    field.Reject("compression is not supported; compress in the clients");
  return {server.id(), parts.size() > 2 && parts[2] == "ssl"};
}

std::string McrouterPool::Reach(PoolList& list, const std::string& name, const std::string& servers,
                                bool tls) const {
  std::string body =
      fmt::format("servers: [{}], distribution: ch3, timeout: {}ms", servers, timeout_ms_);
  if (std::chrono::milliseconds(timeout_ms_) > UpstreamConfig().deadline)
    body += fmt::format(", deadline: {}ms", timeout_ms_);
  if (tls) body += ", server_tls: true";
  const std::string pool = list.Add(name, body);
  return keeps_prefix_ ? pool : "{" + RouteBody("strip_prefix", {pool}) + "}";
}

ChildList McrouterPool::EachServer(PoolList& list) const {
  ChildList routes;
  for (const Server& server : servers_) {
    routes.push_back(Reach(list, fmt::format("{}.{}", name_, routes.size()),
                           QuoteForYaml(server.address), server.tls));
  }
  return routes;
}

std::string McrouterPool::Sharded(PoolList& list) const {
  std::set<std::string> seen;
  ChildList addresses;
  for (const Server& server : servers_) {
    // A prefix that is kept must not be hashed.
    if (keeps_prefix_ || server.tls != servers_[0].tls || !seen.insert(server.address).second)
      return {};
    addresses.push_back(QuoteForYaml(server.address));
  }
  return Reach(list, name_, fmt::to_string(fmt::join(addresses, ", ")), servers_[0].tls);
}

}  // namespace carpool
