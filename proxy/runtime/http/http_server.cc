#include "proxy/runtime/http/http_server.h"

#include <httplib.h>
#include <poll.h>

#include <algorithm>
#include <atomic>
#include <chrono>
#include <semaphore>
#include <thread>
#include <utility>

#include "proxy/runtime/listener.h"

namespace carpool {

namespace {

constexpr size_t kMaxRequestBytes = 16384;
constexpr size_t kMaxWaitingConnections = 16;
constexpr auto kExchangeTime = std::chrono::seconds(5);

// The library would take a request of any size, at any pace.
class BoundedStream final : public httplib::Stream {
 public:
  explicit BoundedStream(int socket) : socket_(socket) {}

  bool is_readable() const override { return Await(POLLIN); }
  bool is_writable() const override { return Await(POLLOUT); }

  ssize_t read(char* bytes, size_t size) override {
    if (room_ == 0 || !is_readable()) return -1;
    const ssize_t count = recv(socket_, bytes, std::min(size, room_), MSG_DONTWAIT);
    room_ -= std::max<ssize_t>(count, 0);
    return count;
  }

  ssize_t write(const char* bytes, size_t size) override {
    return is_writable() ? send(socket_, bytes, size, MSG_DONTWAIT | MSG_NOSIGNAL) : -1;
  }

  void get_remote_ip_and_port(std::string& /*ip*/, int& /*port*/) const override {}
  void get_local_ip_and_port(std::string& /*ip*/, int& /*port*/) const override {}
  int socket() const override { return socket_; }

 private:
  bool Await(int16_t events) const {
    const auto left =
        std::chrono::ceil<std::chrono::milliseconds>(deadline_ - std::chrono::steady_clock::now());
    pollfd watched{.fd = socket_, .events = events};
    return left.count() > 0 && poll(&watched, 1, static_cast<int>(left.count())) > 0;
  }

  int socket_;
  size_t room_ = kMaxRequestBytes;
  std::chrono::steady_clock::time_point deadline_ =
      std::chrono::steady_clock::now() + kExchangeTime;
};

// Stops accepting while too many connections wait, so that they cannot use up the descriptors.
class BoundedPool final : public httplib::ThreadPool {
 public:
  BoundedPool() : ThreadPool(8) {}

  void enqueue(std::function<void()> job) override {
    places_.acquire();
    ThreadPool::enqueue([this, job = std::move(job)] {
      job();
      places_.release();
    });
  }

 private:
  std::counting_semaphore<> places_{kMaxWaitingConnections};
};

}  // namespace

class HttpServer::Server : public httplib::Server {
 public:
  Server() {
    new_task_queue = [] { return new BoundedPool(); };
    set_default_headers({{"Content-Security-Policy", "default-src 'self'; img-src data:"},
                         {"X-Content-Type-Options", "nosniff"}});
    // Ranges would let one request ask for a page many times over.
    set_pre_routing_handler([](const httplib::Request& request, httplib::Response& response) {
      if (request.ranges.empty() && (request.method == "GET" || request.method == "HEAD"))
        return HandlerResponse::Unhandled;
      response.status = 405;
      return HandlerResponse::Handled;
    });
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
  // One request to a connection, since an open one holds a thread.
  bool process_and_close_socket(int socket) override {
    BoundedStream stream(socket);
    bool closed = false;
    if (svr_sock_ >= 0) process_request(stream, /*close_connection=*/true, closed, nullptr);
    return close(socket) == 0;
  }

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

void HttpServer::Answer(const std::string& path, std::function<Response(const Query&)> answer) {
  server_->Get(path, [answer = std::move(answer)](const httplib::Request& request,
                                                  httplib::Response& response) {
    const Response given = answer(request.params);
    response.status = given.status;
    response.set_content(given.text, "text/plain; charset=utf-8");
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

Address HttpServer::address() const { return BoundAddress(server_->descriptor()); }

}  // namespace carpool
