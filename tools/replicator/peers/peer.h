// One discovered address: finds out whether it is our own node, and if not keeps a sender going to
// it, and sees to it that its items are copied here once.
#pragma once

#include <cstdint>
#include <memory>
#include <optional>
#include <string>

#include "tools/replicator/memcached/applier.h"
#include "tools/replicator/peers/auth_token.h"
#include "tools/replicator/peers/outbox.h"
#include "tools/replicator/peers/peer_sender.h"
#include "tools/replicator/peers/pull.h"

namespace carpool::replicator {

class Peer {
 public:
  // `last_contact` outlives the peer: see MakeSender().
  Peer(LocalMemcached& node, Applier& applier, const Endpoint& endpoint, uint64_t session,
       Version& last_contact);

  bool is_self() const { return identity_ == Identity::kSelf; }
  Outbox& outbox() { return outbox_; }
  uint64_t session() const { return sender_->peer_session(); }

  // Cuts short the pause after a failure.
  void RetryNow();
  // `offered_keys_left` is what its replicator has yet to offer, if that is connected to us.
  void PollCopy(std::optional<uint64_t> offered_keys_left);

  // Of the first copy from it. 0 if that is done, or cannot go on for now.
  uint64_t keys_left() const { return keys_left_; }

 private:
  enum class Identity : uint8_t { kUnknown, kSelf, kOther };

  void Try();
  void OnProbed(bool is_self);
  void OnUp();
  void OnDown(const std::string& reason);
  void PollPull();

  LocalMemcached& memcached_;
  Applier& applier_;
  Address address_;
  std::string name_ = address_.ToString();
  Identity identity_ = Identity::kUnknown;
  Outbox outbox_{memcached_, name_};
  std::unique_ptr<PeerSender> sender_;
  AuthToken probe_{memcached_.loop(), memcached_.options(),
                   [this](const auto& reason) { OnDown(reason); }};
  std::string trouble_;  // why it is down, if it is
  Duration pause_{};
  Timer retry_{memcached_.loop(), [this] { Try(); }};

  bool copied_ = false;
  uint64_t keys_left_ = 1;
  Instant pull_at_ = Instant::max();
  std::unique_ptr<Pull> pull_;
  int pulls_ = 0;
  CallbackGuard guard_;
};

}  // namespace carpool::replicator
