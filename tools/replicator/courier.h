// Carries one outbox's batches to its peer, over one connection at a time.
#pragma once

#include <cstdint>
#include <functional>
#include <memory>

#include "tools/replicator/connection.h"
#include "tools/replicator/outbox.h"

namespace carpool::replicator {

class Courier {
 public:
  struct Errand {
    Node& node;
    Outbox& outbox;
    Address memcached;
    std::function<void()> on_up;
    OnReason on_down;  // the outbox is suspended by then
  };

  virtual ~Courier() = default;

  // Ends in `on_up` or `on_down`.
  virtual void Connect() = 0;
  // The session of the peer's replicator; 0 if there has been none.
  virtual uint64_t peer_session() const { return 0; }
};

// To the peer's replicator, with versions. `last_contact` is when an earlier courier lost that
// peer, or 0; the courier keeps it up to date.
std::unique_ptr<Courier> MakeVersionedCourier(Courier::Errand errand, const Address& replicator,
                                              uint64_t session, Version& last_contact);

// Straight to the peer's memcached, with the mark in the flags.
std::unique_ptr<Courier> MakeMarkingCourier(Courier::Errand errand);

}  // namespace carpool::replicator
