#include "proxy/admin/admin_port.h"

#include <fmt/core.h>

#include <algorithm>
#include <tuple>
#include <utility>

#include "proxy/admin/config_view.h"
#include "proxy/admin/explanation.h"
#include "proxy/admin/metrics.h"
#include "proxy/admin/page_data.h"
#include "proxy/admin/page_files.h"
#include "proxy/admin/top.h"

namespace carpool {
namespace {

// A server that has just restarted, or a file that has just changed, shows only at its next poll.
HttpServer::Response Safety(const StatusSnapshot& snapshot) {
  const RoutingTable& table = *snapshot.table;
  const FileState file = snapshot.shared.config_file;
  std::string reasons;
  if (file == FileState::kChanging) reasons = "the configuration is being reloaded\n";
  if (file == FileState::kRefused) reasons = "the changed configuration was refused; see the log\n";
  Duration poll = std::chrono::seconds(1);
  for (size_t i = 0; i < table.pools.size(); ++i) {
    const PoolConfig& pool = table.topology->config.pools[i];
    const PoolStatus& status = table.pools[i];
    const Duration period = std::min(pool.memory_poll, table.topology->config.stats_poll);
    if (pool.replicated) poll = std::max(poll, period + pool.upstream.timeout);
    if (status.activity.empty()) continue;
    reasons +=
        fmt::format("pool {}: {}{}\n", pool.name, status.activity,
                    status.keys_left == 0 ? "" : fmt::format("; {} keys to go", status.keys_left));
  }
  if (!reasons.empty()) return {503, reasons};
  return {200, fmt::format("safe as of {} ms ago\n", poll / std::chrono::milliseconds(1))};
}

Config ConfigInForce(const StatusSnapshot& snapshot) {
  Config config = snapshot.table->topology->config;
  config.threads = static_cast<int>(snapshot.shared.reactors.size());
  config.max_connections = snapshot.max_connections;
  config.engine = snapshot.engine == "epoll" ? EngineKind::kEpoll : EngineKind::kUring;
  return config;
}

}  // namespace

AdminPort::AdminPort(std::function<StatusSnapshot()> look) : look_(std::move(look)) {
  for (const auto& [path, type, bytes] :
       {std::tuple("/", "text/html", page::html), std::tuple("/status.css", "text/css", page::css),
        std::tuple("/status.js", "text/javascript", page::js)}) {
    server_.Get(path, std::string(type) + "; charset=utf-8",
                [text = bytes] { return std::string(text); });
  }
  server_.Get("/status.json", "application/json", [this] { return RenderPageData(look_()); });
  server_.Get("/top", "application/json", [this] { return RenderTop(look_()); });
  server_.Get("/config", "application/json",
              [this] { return RenderConfig(ConfigInForce(look_())); });
  server_.Get("/metrics", "text/plain; version=0.0.4; charset=utf-8",
              [this] { return RenderMetrics(look_()); });
  server_.Answer("/healthz",
                 [](const HttpServer::Query&) { return HttpServer::Response{200, "ok\n"}; });
  server_.Answer("/readyz", [this](const HttpServer::Query&) { return Readiness(); });
  server_.Answer("/safe", [this](const HttpServer::Query&) { return Safety(look_()); });
  server_.Answer("/route", [this](const HttpServer::Query& query) -> HttpServer::Response {
    const auto key = query.find("key");
    if (key == query.end()) return {400, "ask for /route?key=KEY\n"};
    if (const std::string_view fault = FaultOfKey(key->second); !fault.empty())
      return {400, std::string(fault) + "\n"};
    return {200, ExplainRoute(*look_().table, key->second, /*live=*/true)};
  });
}

// One dead pool is dead for every proxy, and no reason to take them all out of service.
HttpServer::Response AdminPort::Readiness() const {
  if (draining_) return {503, "draining\n"};
  const StatusSnapshot snapshot = look_();
  if (std::ranges::none_of(snapshot.table->servers, &ServerStatus::up))
    return {503, "every server is down\n"};
  return {200, "ok\n"};
}

}  // namespace carpool
