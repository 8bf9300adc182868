// A client that sends what would break a shared connection, leaves replies unread, and vanishes.
// Nothing that it does may show in the others' history.
#pragma once

#include <string>

#include "tests/simulation/thread.h"

namespace carpool::simulation {

class HostileClient final : Stream::Handler {
 public:
  HostileClient(Network& network, int proxy)
      : world_(network.world()), proxy_(proxy), thread_(network, 0, "vandal") {}

  void Act() {
    if (world_.OneIn(5)) return HangUp();
    if (stream_ == nullptr)
      stream_ = thread_.Connect(Address::FromIp("10.0.0.1", proxy_).value_or(Address()), *this);
    std::string wide = "get";
    for (int i = 0; i < 100; ++i) wide += " junk" + std::to_string(i % 50);
    stream_->output().Append(world_.Pick<std::string>(
        {"get k1 " + std::string(251, 'x') + "\r\n", std::string("set k1\0x 0 0 1\r\nx\r\n", 19),
         "set k1 0 0 1\r\nxyz\r\n", "ms k1 1 v v\r\nx\r\n",
         "set junk1 0 0 9000\r\n" + std::string(9000, 'j') + "\r\n", "incr junk1 1 noreply\r\n",
         wide + "\r\n"}));
    stream_->Flush(Stream::Notice::kWhenConvenient);
    stream_->SetPaused(world_.OneIn(2));
  }

  void HangUp() { stream_.reset(); }

 private:
  void OnReceive(const Slice& /*slice*/) override {}
  void OnEnd(int /*error*/) override { HangUp(); }

  World& world_;
  int proxy_;
  Thread thread_;
  StreamPtr stream_;
};

}  // namespace carpool::simulation
