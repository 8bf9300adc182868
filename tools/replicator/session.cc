#include "tools/replicator/session.h"

#include <fmt/core.h>

#include <algorithm>
#include <set>
#include <utility>

#include "proxy/runtime/log.h"

namespace carpool::replicator {
namespace {

constexpr size_t kMaxUnauthenticated = 64;
constexpr size_t kMaxReceivers = 512;
constexpr size_t kMaxFormerPeers = 1024;

}  // namespace

void Session::SetPeers(const std::vector<Endpoint>& endpoints, bool complete) {
  knows_peers_ = complete;
  std::set<std::string> names;
  for (const Endpoint& endpoint : endpoints) {
    const std::optional<Address> address = Address::FromIp(endpoint.host, endpoint.port);
    if (!address) continue;
    const std::string name = *names.insert(address->ToString()).first;
    if (peers_.contains(name)) continue;
    peers_[name] =
        std::make_unique<Peer>(memcached_, applier_, endpoint, number_, last_contacts_[name]);
  }
  std::erase_if(peers_, [&](const auto& peer) {
    if (names.contains(peer.first)) return false;
    if (peer.second->is_self()) return true;
    LogInfo("peer " + peer.first + " has left");
    Version& last_contact = last_contacts_[peer.first];
    last_contact = peer.second->outbox().OwedSince(last_contact);
    return true;
  });
  if (last_contacts_.size() > peers_.size() + kMaxFormerPeers) {
    std::erase_if(last_contacts_, [&](const auto& it) { return !peers_.contains(it.first); });
  }
}

void Session::OnChange(const Change& change) {
  if (closed_) return;
  Owe({.key = std::string(change.key),
       .since = change.time,
       .version = change.time,
       .after_cas = memcached_.reported_cas(),
       .bytes = change.bytes,
       .deleted = change.kind == Change::Kind::kDeleted});
}

void Session::Owe(const Owed& owed) {
  for (const auto& [name, peer] : peers_) {
    if (!peer->is_self()) peer->outbox().Add(owed);
  }
}

void Session::OnGap(uint64_t cas) {
  if (memcached_.loop().now() >= next_gap_warning_) {
    LogWarning("memcached has skipped lines of its log; a scan will catch the peers up");
    next_gap_warning_ = memcached_.loop().now() + std::chrono::minutes(1);
  }
  for (const auto& [name, peer] : peers_) peer->outbox().OweStoresAfter(cas);
}

void Session::OnLost(const std::string& reason, bool lasting) {
  if (!loss_) loss_ = {reason, lasting};
}

void Session::Admit(int descriptor) {
  receivers_.remove_if([](const PeerReceiver& receiver) { return !receiver.open(); });
  // The oldest unauthenticated peer makes way, so that idle connections cannot lock the peers out.
  const auto is_unknown = [](const PeerReceiver& receiver) { return !receiver.admitted(); };
  if (std::cmp_greater_equal(std::ranges::count_if(receivers_, is_unknown), kMaxUnauthenticated)) {
    receivers_.erase(std::ranges::find_if(receivers_, is_unknown));
  }
  if (receivers_.size() >= kMaxReceivers) return memcached_.loop().engine().Refuse(descriptor, {});
  receivers_.emplace_back(memcached_, applier_, number_, descriptor, [this] { OnAdmitted(); });
}

// A replicator has come up, and waits to be offered everything.
void Session::OnAdmitted() {
  for (const auto& [name, peer] : peers_) peer->RetryNow();
  on_receiver_();
}

std::optional<uint64_t> Session::OfferedKeysLeft(uint64_t session) const {
  std::optional<uint64_t> keys_left;
  for (const PeerReceiver& receiver : receivers_) {
    if (receiver.admitted() && receiver.session() == session) keys_left = receiver.keys_left();
  }
  return keys_left;
}

Report Session::Poll() {
  Report report{.memcached_up = true};
  uint64_t keys_left = 0;
  const Version now = WallClock();
  for (const auto& [name, peer] : peers_) {
    peer->PollCopy(OfferedKeysLeft(peer->session()));
    if (peer->is_self()) continue;
    keys_left += peer->keys_left();
    const Outbox& outbox = peer->outbox();
    report.peers.push_back({name, outbox.flowing(), outbox.catching_up(),
                            outbox.unconfirmed_changes(),
                            static_cast<double>(now - outbox.OwedSince(now)) / kVersionsPerSecond});
  }
  receivers_.remove_if([](const PeerReceiver& receiver) { return !receiver.open(); });
  if (!bootstrapped_ && knows_peers_) ShowProgress(keys_left);
  report.bootstrapped = bootstrapped_;
  return report;
}

void Session::ShowProgress(uint64_t keys_left) {
  const Instant now = memcached_.loop().now();
  const uint64_t copied = memcached_.metrics().Total(Event::kItemCopied) - copied_before_;
  if (keys_left == 0) {
    bootstrapped_ = true;
    LogInfo(fmt::format("bootstrap done: {} items copied in {:.1f} s", copied,
                        InSeconds(now - started_)));
  } else if (now >= next_progress_) {
    next_progress_ = now + std::chrono::seconds(1);
    LogInfo(fmt::format("bootstrap: {} items copied, at least {} to go", copied, keys_left));
  }
}

void Session::Drain() {
  memcached_.Settle([this] { closed_ = true; });
}

bool Session::drained() {
  return closed_ && std::ranges::none_of(peers_, [](const auto& peer) {
           const Outbox& outbox = peer.second->outbox();
           return outbox.flowing() && outbox.unconfirmed_changes() > 0;
         });
}

}  // namespace carpool::replicator
