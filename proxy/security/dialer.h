// Makes a connection to a server that is ready for requests: after TLS and the login, where the
// pool asks for them. It outlives the streams that it returns, of which only the latest may be
// connecting.
#pragma once

#include <memory>
#include <string>

#include "proxy/runtime/engine.h"
#include "proxy/security/secrets.h"

namespace carpool {

class Dialer final : Stream::Handler {
 public:
  struct Peer {
    std::string host;
    std::shared_ptr<const Secrets> secrets;  // may be null

    bool operator==(const Peer&) const = default;
  };

  explicit Dialer(Stream::Handler& owner) : owner_(owner) {}

  // Ends in the owner's OnConnect() or OnEnd().
  StreamPtr Dial(Engine& engine, const Address& address, const Peer& peer);
  // What OnEnd() means, for the latest stream.
  std::string Explain(int error) const;

 private:
  void OnConnect() override;
  void OnReceive(const Slice& slice) override;
  void OnEnd(int error) override { owner_.OnEnd(error); }

  Stream::Handler& owner_;
  Stream* stream_ = nullptr;
  std::shared_ptr<const Secrets> secrets_;
  std::string answer_;
  bool refused_ = false;
};

}  // namespace carpool
