// Carries one outbox's batches to its peer, over one connection at a time.
#pragma once

#include <cstdint>
#include <functional>
#include <memory>

#include "proxy/runtime/memcached_client.h"
#include "tools/replicator/peers/outbox.h"

namespace carpool::replicator {

class PeerSender {
 public:
  struct Params {
    LocalMemcached& node;
    Outbox& outbox;
    Address memcached;
    std::function<void()> on_up;
    OnReason on_down;  // the outbox is suspended by then
  };

  virtual ~PeerSender() = default;

  // Ends in `on_up` or `on_down`.
  virtual void Connect() = 0;
  // The session of the peer's replicator; 0 if there has been none.
  virtual uint64_t peer_session() const { return 0; }
};

// With a mark, it sends straight to the peer's memcached, with the mark in the flags. Otherwise it
// sends to the peer's replicator, with versions. `last_contact` is when an earlier sender lost that
// peer, or 0; the sender keeps it up to date.
std::unique_ptr<PeerSender> MakeSender(PeerSender::Params params, const Address& replicator,
                                       uint64_t session, Version& last_contact);

}  // namespace carpool::replicator
