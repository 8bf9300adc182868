// The status page, metrics and health checks, served from threads of their own. It changes nothing.
#pragma once

#include <atomic>
#include <functional>

#include "proxy/admin/status_snapshot.h"
#include "proxy/runtime/http/http_server.h"

namespace carpool {

class AdminPort {
 public:
  // `look` is called from several threads at once.
  explicit AdminPort(std::function<StatusSnapshot()> look);

  HttpServer& server() { return server_; }
  void NoteDraining() { draining_ = true; }

 private:
  HttpServer::Response Readiness() const;

  std::function<StatusSnapshot()> look_;
  std::atomic<bool> draining_ = false;
  HttpServer server_;
};

}  // namespace carpool
