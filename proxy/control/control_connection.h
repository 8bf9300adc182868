// The control thread's connection to a server: one batch of commands at a time.
#pragma once

#include <functional>
#include <map>
#include <string>
#include <vector>

#include "proxy/core/routing_table.h"
#include "proxy/runtime/memcached_client.h"
#include "proxy/security/dialer.h"

namespace carpool {

class ControlConnection final : MemcachedClient {
 public:
  struct Result {
    std::string error;     // empty if the server answered every command
    bool reached = false;  // there was a connection, even if it then failed
    // The commands that drew an error, by their place in the batch.
    std::map<size_t, std::string> refusals;
    std::map<size_t, Outcome> succeeded;  // those that found or stored their key
    std::string value;                    // the last that a get found
    // Of `stats`. The answer to `version` is under that name.
    std::map<std::string, std::string, std::less<>> stats;
  };

  // `on_result` may begin the next batch.
  ControlConnection(Loop& loop, std::function<void(const Result&)> on_result)
      : MemcachedClient(loop, {}, [this](const auto& reason) { OnLost(reason); }),
        on_result_(std::move(on_result)) {}

  // Connects if need be, trying each address. The requests' keys last until the result. Each store
  // takes its `value_bytes` from the start of `value`.
  void Begin(const Topology::Server& server, std::vector<Request> requests, std::string value = {});
  // Closes the connection. A batch that is open has no result.
  void HangUp();

  bool busy() const { return !requests_.empty(); }
  bool connected() const { return connected_; }
  using Socket::was_refused;

 private:
  StreamPtr OpenStream(const Address& address) override {
    return dialer_.Dial(loop().engine(), address, peer_);
  }
  std::string Explain(int error) const override { return dialer_.Explain(error); }
  bool IsAnswer(std::string_view /*error*/) const override { return true; }
  // Only a whole reply counts, so that no server can keep a batch open for ever.
  void OnProgress() override {}
  void OnConnect() override;
  void OnBytes(const Slice& slice) override;
  void OnReply(size_t index, const Reply& reply);
  void OnLost(const std::string& reason);
  void End();

  std::function<void(const Result&)> on_result_;
  std::deque<Address> untried_;
  std::string server_id_;
  Dialer::Peer peer_;
  Dialer dialer_{*this};
  bool connected_ = false;
  bool answered_ = false;
  std::vector<Request> requests_;
  std::string value_to_store_;
  Result result_;
};

}  // namespace carpool
