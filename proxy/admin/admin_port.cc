#include "proxy/admin/admin_port.h"

#include <algorithm>
#include <tuple>
#include <utility>

#include "proxy/admin/explanation.h"
#include "proxy/admin/metrics.h"
#include "proxy/admin/page_data.h"
#include "proxy/admin/page_files.h"

namespace carpool {

AdminPort::AdminPort(std::function<StatusSnapshot()> look) : look_(std::move(look)) {
  for (const auto& [path, type, bytes] :
       {std::tuple("/", "text/html", page::html), std::tuple("/status.css", "text/css", page::css),
        std::tuple("/status.js", "text/javascript", page::js)}) {
    server_.Get(path, std::string(type) + "; charset=utf-8",
                [text = bytes] { return std::string(text); });
  }
  server_.Get("/status.json", "application/json", [this] { return RenderPageData(look_()); });
  server_.Get("/metrics", "text/plain; version=0.0.4; charset=utf-8",
              [this] { return RenderMetrics(look_()); });
  server_.Answer("/healthz",
                 [](const HttpServer::Query&) { return HttpServer::Response{200, "ok\n"}; });
  server_.Answer("/readyz", [this](const HttpServer::Query&) { return Readiness(); });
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
