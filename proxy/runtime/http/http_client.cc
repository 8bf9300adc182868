#include "proxy/runtime/http/http_client.h"

#include <httplib.h>

namespace carpool {

HttpServer::Response HttpGet(const Address& address, const std::string& path) {
  httplib::Client client("http://" + address.ToString());
  client.set_connection_timeout(std::chrono::seconds(5));
  const httplib::Result result = client.Get(path);
  if (result) return {result->status, result->body};
  return {0, "no answer from " + address.ToString() + "; is that the --admin address?"};
}

}  // namespace carpool
