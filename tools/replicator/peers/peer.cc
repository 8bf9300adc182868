#include "tools/replicator/peers/peer.h"

#include <algorithm>
#include <utility>

#include "proxy/runtime/log.h"

namespace carpool::replicator {
namespace {

constexpr Duration kFirstPause = std::chrono::milliseconds(50);
constexpr Duration kLongestPause = std::chrono::seconds(1);

}  // namespace

Peer::Peer(LocalMemcached& node, Applier& applier, const Endpoint& endpoint, uint64_t session,
           Version& last_contact)
    : memcached_(node),
      applier_(applier),
      address_(Address::FromIp(endpoint.host, endpoint.port).value_or(Address())) {
  PeerSender::Params params{node, outbox_, address_, [this] { OnUp(); },
                            [this](const auto& reason) { OnDown(reason); }};
  const Address replicator =
      ReplicatorAddress(endpoint.host, endpoint.port, node.options()).value_or(Address());
  sender_ = MakeSender(std::move(params), replicator, session, last_contact);
  Try();
}

void Peer::RetryNow() {
  if (retry_.armed()) retry_.ArmAfter({});
}

void Peer::Try() {
  if (identity_ == Identity::kOther) return sender_->Connect();
  probe_.Issue(address_, [this] {
    AuthToken::Redeem(
        memcached_.connection(), probe_.token(), guard_.Wrap([this](std::string_view secret) {
          probe_.Withdraw([this, is_self = secret == probe_.secret()] { OnProbed(is_self); });
        }));
  });
}

void Peer::OnProbed(bool is_self) {
  identity_ = is_self ? Identity::kSelf : Identity::kOther;
  if (is_self) return LogInfo(name_ + " is this node");
  trouble_.clear();
  // Its replicator offers everything once it has discovered us.
  pull_at_ = memcached_.loop().now() +
             (memcached_.options().mark != 0 ? Duration() : memcached_.options().timeout);
  Try();
}

void Peer::OnUp() {
  pause_ = {};
  trouble_.clear();
  LogInfo("peer " + name_ + " is up");
}

void Peer::OnDown(const std::string& reason) {
  guard_.Cancel();
  probe_.Close();
  pause_ = std::clamp(2 * pause_, kFirstPause, kLongestPause);
  retry_.ArmAfter(pause_);
  if (identity_ == Identity::kOther && session() == 0 && pulls_ == 0) pull_at_ = {};
  if (std::exchange(trouble_, reason) != reason)
    LogWarning("peer " + name_ + " is down: " + reason);
}

void Peer::PollCopy(std::optional<uint64_t> offered_keys_left) {
  copied_ = copied_ || is_self() || offered_keys_left == 0 || (pull_ != nullptr && pull_->done());
  if (copied_ || offered_keys_left) {
    pull_.reset();
    pull_at_ = std::max(pull_at_, memcached_.loop().now() + memcached_.options().timeout);
    keys_left_ = copied_ ? 0 : offered_keys_left.value_or(0);
  } else if (identity_ == Identity::kUnknown) {
    keys_left_ = trouble_.empty() ? 1 : 0;
  } else {
    PollPull();
  }
}

void Peer::PollPull() {
  if (pull_ != nullptr) {
    keys_left_ = pull_->failing() ? 0 : std::max<uint64_t>(1, pull_->keys_left());
    if (!pull_->broken()) return;
    pull_.reset();
    pull_at_ = memcached_.loop().now() + memcached_.options().timeout;
  } else if (memcached_.loop().now() >= pull_at_) {
    if (pulls_++ == 0) LogInfo("copying straight from the memcached at " + name_);
    pull_ = std::make_unique<Pull>(memcached_, applier_, address_);
    keys_left_ = 1;
  }
}

}  // namespace carpool::replicator
