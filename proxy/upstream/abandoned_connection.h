// A connection that was given up with writes in flight, which may still land.
//
// It is kept half closed. memcached closes its side after it has run all that it received, and that
// settles the doubt. If it never does, though the server has long been answering others, the
// connection is reset, after which no byte of it can leave this host.
#pragma once

#include <chrono>
#include <functional>
#include <utility>

#include "proxy/core/routing_table.h"
#include "proxy/runtime/loop.h"

namespace carpool {

class AbandonedConnection final : Stream::Handler {
 public:
  AbandonedConnection(Loop& loop, StreamPtr stream, std::function<bool()> server_is_up,
                      std::function<void()> on_settled)
      : stream_(std::move(stream)),
        server_is_up_(std::move(server_is_up)),
        on_settled_(std::move(on_settled)),
        timer_(loop, [this] { Tick(); }) {
    stream_->set_handler(*this);
    stream_->StopSending();
    timer_.ArmAfter(kTick);
  }

  bool settled() const { return stream_ == nullptr; }

 private:
  static constexpr Duration kTick = std::chrono::seconds(1);

  void OnReceive(const Slice& /*late_replies*/) override {}

  void OnEnd(int /*error*/) override {
    stream_.reset();
    timer_.Cancel();
    on_settled_();
  }

  void Tick() {
    up_for_ = server_is_up_() ? up_for_ + kTick : Duration();
    if (up_for_ >= kLongestDoubt) return OnEnd(0);
    timer_.ArmAfter(kTick);
  }

  StreamPtr stream_;
  std::function<bool()> server_is_up_;
  std::function<void()> on_settled_;
  Timer timer_;
  Duration up_for_{};
};

}  // namespace carpool
