// A simulated memcached process: the model, on TCP and UDP. Destroying it is a crash.
#pragma once

#include <fmt/core.h>

#include <list>
#include <string>

#include "protocol/datagram.h"
#include "tests/simulation/model/model.h"
#include "tests/simulation/socket.h"
#include "tests/simulation/thread.h"

namespace carpool::simulation {

class Server {
 public:
  Server(Network& network, int port, Build build = {})
      : network_(network),
        thread_(network, port, "server " + std::to_string(port)),
        // A real server has given out far more cas values than it will soon after a restart.
        model_(static_cast<uint64_t>(network.world().nanos() / 1000), build) {
    for (const int listener : {port, port + kUdp}) {
      thread_.Listen(listener, [this, listener](int descriptor) {
        connections_.remove_if(
            [](const ServerConnection& accepted) { return accepted.stream == nullptr; });
        ServerConnection& accepted = connections_.emplace_back(*this, listener >= kUdp);
        accepted.stream = thread_.Adopt(descriptor, accepted);
        if (network_.world().trace) Trace(accepted);
      });
    }
  }
  Server(const Server&) = delete;
  Server& operator=(const Server&) = delete;
  ~Server() { network_.ResetUnclaimed(thread_.host()); }

  Thread& thread() { return thread_; }
  Model& model() { return model_; }

 private:
  struct ServerConnection final : Stream::Handler {
    ServerConnection(Server& owner, bool by_udp) : server(owner), datagrams(by_udp) {}

    void OnReceive(const Slice& slice) override {
      if (datagrams) return AnswerDatagram(slice.bytes.substr(GetDatagram::kHeaderBytes));
      stream->output().Append(
          server.model_.Feed(session, slice.bytes, server.thread_.UnixSeconds()));
      stream->Flush(Stream::Notice::kWhenConvenient);
      // Other commands draw one error, and may reach a process that has only just come.
      if (server.model_.ran_value())
        server.network_.world().Fail("a server ran a value as a command");
    }
    void OnEnd(int /*error*/) override { stream.reset(); }

    // Each line has a message of its own, in as many datagrams as it takes.
    void AnswerDatagram(std::string_view lines) {
      constexpr size_t kPayload = 1392;
      for (size_t size = 0; !lines.empty(); lines.remove_prefix(size)) {
        size = lines.find('\n') + 1;
        const std::string reply =
            server.model_.Feed(session, lines.substr(0, size), server.thread_.UnixSeconds());
        const auto total = static_cast<char>((reply.size() + kPayload - 1) / kPayload);
        for (char part = 0; part < total; ++part) {
          stream->SendNow(std::string{0, 0, 0, part, 0, total, 0, 0} +
                          reply.substr(part * kPayload, kPayload));
        }
      }
    }

    Server& server;
    bool datagrams;
    Model::Session session;
    StreamPtr stream;
  };

  void Trace(ServerConnection& connection) {
    const int proxy = static_cast<const Socket&>(*connection.stream).peer_host();
    connection.session.trace = [this, proxy](const std::string& run) {
      network_.world().trace(fmt::format("server {} runs for {}: {}", thread_.host(), proxy, run));
    };
  }

  Network& network_;
  Thread thread_;
  Model model_;
  std::list<ServerConnection> connections_;
};

}  // namespace carpool::simulation
