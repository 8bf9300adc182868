// Serves a few pages, such as /metrics, from threads of its own. Destroying it stops them.
#pragma once

#include <functional>
#include <map>
#include <memory>
#include <optional>
#include <string>

#include "proxy/runtime/address.h"

namespace carpool {

class HttpServer {
 public:
  using Query = std::multimap<std::string, std::string>;
  struct Response {
    int status;
    std::string text;
  };

  HttpServer();
  ~HttpServer();

  // Before Start(). `render` runs on the server's threads, several at once.
  void Get(const std::string& path, const std::string& content_type,
           std::function<std::string()> render);
  // The same, for plain text that depends on the query or has a status of its own.
  void Answer(const std::string& path, std::function<Response(const Query&)> answer);

  // `address` is IPv4 or IPv6. Returns what went wrong, if anything did.
  std::optional<std::string> Start(const Address& address);
  // With the port that the kernel chose, if 0 was asked for.
  Address address() const;

 private:
  class Server;

  std::unique_ptr<Server> server_;
};

}  // namespace carpool
