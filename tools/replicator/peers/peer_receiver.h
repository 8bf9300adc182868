// A connection from a peer's replicator. It is let in if it shows a token that it wrote to our
// memcached, so it gains nothing that memcached would not grant it. It can write, and never read.
#pragma once

#include <cstdint>
#include <functional>
#include <string>
#include <utility>

#include "tools/replicator/memcached/applier.h"
#include "tools/replicator/peers/auth_token.h"
#include "tools/replicator/peers/channel.h"

namespace carpool::replicator {

class PeerReceiver final : public Channel {
 public:
  PeerReceiver(LocalMemcached& node, Applier& applier, uint64_t own_session, int descriptor,
               std::function<void()> on_admitted)
      : Channel(node.loop(), node.options().timeout),
        memcached_(node),
        applier_(applier),
        own_session_(own_session),
        on_admitted_(std::move(on_admitted)) {
    Adopt(descriptor);
  }

  bool admitted() const { return state_ == State::kAdmitted; }
  uint64_t session() const { return session_; }
  // Of the copy of everything that it owes this node; 0 once that is stored.
  uint64_t keys_left() const { return keys_left_; }

 private:
  enum class State : uint8_t { kNew, kChecking, kAdmitted };

  void OnFrame(Frame type, std::string_view payload) override {
    if (type == Frame::kHello && state_ == State::kNew) return OnHello(payload);
    if (type == Frame::kBatch && admitted()) return OnBatch(payload);
    Close();
  }

  // The peer reports failures, since it knows who we are.
  void OnFailure(const std::string& /*reason*/) override {}

  void OnHello(std::string_view payload) {
    state_ = State::kChecking;
    uint16_t version = 0;
    AuthToken::Token token;
    if (!Unpack(payload, version) || version != kWireVersion) {
      return SendFrame(Frame::kRefusal, "it speaks protocol " + std::to_string(kWireVersion));
    }
    if (!Unpack(payload, session_, token.high, token.low)) return Close();
    AuthToken::Redeem(memcached_.connection(), token, guard_.Wrap([this](std::string_view secret) {
      if (secret.empty()) return SendFrame(Frame::kRefusal, "the token is not in its memcached");
      state_ = State::kAdmitted;
      AllowBatches();
      std::string head;
      Pack(head, own_session_);
      SendFrame(Frame::kWelcome, head, secret);
      on_admitted_();
    }));
  }

  void OnBatch(std::string_view payload) {
    uint64_t number = 0;
    Version missed_since = 0;
    if (!Unpack(payload, number, keys_left_, missed_since)) return Close();
    if (++open_batches_ > kMaxOpenBatches) return Close();
    if (missed_since != 0) applier_.OnMissedSince(missed_since);
    const auto acknowledge = guard_.Wrap([this, number](const Refusals& refusals) {
      --open_batches_;
      std::string head;
      Pack(head, number, refusals.count);
      SendFrame(Frame::kAck, head, refusals.example);
    });
    if (!applier_.Deliver(std::string(payload), Applier::Source::kReplicator, acknowledge)) Close();
  }

  LocalMemcached& memcached_;
  Applier& applier_;
  uint64_t own_session_;
  std::function<void()> on_admitted_;
  State state_ = State::kNew;
  uint64_t session_ = 0;
  uint64_t keys_left_ = 1;
  size_t open_batches_ = 0;
  CallbackGuard guard_;
};

}  // namespace carpool::replicator
