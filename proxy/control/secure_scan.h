// Lists the keys of a pool's server, with the TLS and the login that the pool has for it.
#pragma once

#include "proxy/core/routing_table.h"
#include "proxy/runtime/key_scan.h"
#include "proxy/security/dialer.h"

namespace carpool {

class SecureScan final : public KeyScan {
 public:
  SecureScan(Loop& loop, const Topology::Server& server, Filter wanted,
             std::function<void()> on_progress)
      : KeyScan(loop, std::chrono::seconds(10), server.addresses.front(), std::move(wanted),
                std::move(on_progress)),
        peer_{server.host, server.security.secrets} {
    Start();
  }
  ~SecureScan() override { Close(); }

 private:
  StreamPtr OpenStream(const Address& address) override {
    return dialer_.Dial(loop().engine(), address, peer_);
  }
  std::string Explain(int error) const override { return dialer_.Explain(error); }

  Dialer::Peer peer_;
  Dialer dialer_{*this};
};

}  // namespace carpool
