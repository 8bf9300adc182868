#include "proxy/admin/http_server.h"

#include <httplib.h>

#include <atomic>
#include <thread>
#include <utility>

namespace carpool {

class HttpServer::Server : public httplib::Server {
 public:
  Server() {
    new_task_queue = [] { return new httplib::ThreadPool(4); };
    // An open connection holds a thread, and holds up the exit.
    set_keep_alive_max_count(1);
    set_keep_alive_timeout(2);
    set_read_timeout(2);
    set_write_timeout(2);
    set_payload_max_length(0);
    // The library would set SO_REUSEPORT, and share the port with another process in silence.
    set_socket_options([](int socket) {
      const int on = 1;
      setsockopt(socket, SOL_SOCKET, SO_REUSEADDR, &on, sizeof(on));
    });
  }
  Server(const Server&) = delete;
  Server& operator=(const Server&) = delete;

  ~Server() override {
    if (!thread_.joinable()) return;
    // stop() does nothing until the thread has begun to listen.
    while (!is_running() && !ended_) std::this_thread::yield();
    stop();
    thread_.join();
  }

  void Run() {
    thread_ = std::thread([this] {
      listen_after_bind();
      ended_ = true;
    });
  }

  int descriptor() const { return svr_sock_; }

 private:
  std::atomic<bool> ended_ = false;
  std::thread thread_;
};

HttpServer::HttpServer() : server_(std::make_unique<Server>()) {}

HttpServer::~HttpServer() = default;

void HttpServer::Get(const std::string& path, const std::string& content_type,
                     std::function<std::string()> render) {
  server_->Get(path, [content_type, render = std::move(render)](const httplib::Request& /*request*/,
                                                                httplib::Response& response) {
    response.set_content(render(), content_type);
  });
}

std::optional<std::string> HttpServer::Start(const Address& address) {
  const std::string text = address.ToString();
  const size_t colon = text.rfind(':');
  const size_t bracket = address.family() == AF_INET6 ? 1 : 0;
  if (!server_->bind_to_port(text.substr(bracket, colon - 2 * bracket),
                             std::stoi(text.substr(colon + 1)))) {
    return "cannot listen on " + text + ": " + std::generic_category().message(errno);
  }
  server_->Run();
  return {};
}

Address HttpServer::address() const {
  sockaddr_storage storage{};
  socklen_t size = sizeof(storage);
  getsockname(server_->descriptor(), reinterpret_cast<sockaddr*>(&storage), &size);
  return {reinterpret_cast<sockaddr*>(&storage), size};
}

}  // namespace carpool
