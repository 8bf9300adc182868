#include "tools/replicator/peers/peer_sender.h"

#include <utility>

#include "tools/replicator/memcached/applier.h"
#include "tools/replicator/peers/auth_token.h"
#include "tools/replicator/peers/channel.h"

namespace carpool::replicator {
namespace {

// An idle link is pinged, so that either end notices the loss of the other.
Duration PingInterval(const Options& options) {
  return std::min<Duration>(options.timeout / 4, std::chrono::seconds(1));
}

class VersionedSender final : public PeerSender, Channel {
 public:
  VersionedSender(Params params, const Address& replicator, uint64_t session, Version& last_contact)
      : Channel(params.node.loop(), params.node.options().timeout),
        params_(std::move(params)),
        replicator_(replicator),
        session_(session),
        last_contact_(last_contact) {}

  void Connect() override { Dial(replicator_); }
  uint64_t peer_session() const override { return peer_session_; }

 private:
  void OnConnect() override {
    auth_.Issue(params_.memcached, [this] {
      auth_.Close();
      std::string hello;
      Pack(hello, kWireVersion, session_, auth_.token().high, auth_.token().low);
      SendFrame(Frame::kHello, hello);
    });
  }

  void OnFrame(Frame type, std::string_view payload) override {
    const bool welcomed = params_.outbox.flowing();
    uint64_t number = 0;
    Refusals refusals;
    if (type == Frame::kRefusal) {
      Fail("it refuses us: " + std::string(payload));
    } else if (type == Frame::kWelcome && !welcomed && Unpack(payload, number)) {
      OnWelcome(number, payload);
    } else if (type == Frame::kAck && welcomed && Unpack(payload, number, refusals.count)) {
      last_contact_ = WallClock();
      refusals.example = payload;
      refusal_log_.Note(params_.memcached.ToString(), refusals, loop().now());
      if (number == 0) {
        ping_.ArmAfter(PingInterval(params_.node.options()));
      } else {
        params_.outbox.Confirm(number);
      }
    } else {
      Fail(kNotAReplicator);
    }
  }

  void OnWelcome(uint64_t peer_session, std::string_view secret) {
    if (secret != auth_.secret()) return Fail("it cannot read the memcached beside it");
    if (std::exchange(peer_session_, peer_session) != peer_session) {
      missed_since_ = last_contact_ == 0 ? 0 : params_.outbox.OwedSince(last_contact_);
      params_.outbox.OweEverything();
    }
    params_.outbox.Resume([this](uint64_t number, const auto& items) { SendBatch(number, items); });
    SendBatch(0, {});
    params_.on_up();
  }

  void SendBatch(uint64_t number, std::string_view items) {
    std::string head;
    Pack(head, number, params_.outbox.keys_left(), missed_since_);
    SendFrame(Frame::kBatch, head, items);
  }

  void OnFailure(const std::string& reason) override {
    // A peer that hangs up was there until now. One that falls silent may be long gone.
    if (params_.outbox.flowing() && !timed_out()) last_contact_ = WallClock();
    auth_.Close();
    ping_.Cancel();
    params_.outbox.Suspend();
    params_.on_down("no link to " + replicator_.ToString() + ": " + reason);
  }

  Params params_;
  Address replicator_;
  uint64_t session_;
  Version& last_contact_;
  uint64_t peer_session_ = 0;
  Version missed_since_ = 0;
  RefusalLog refusal_log_;
  AuthToken auth_{loop(), params_.node.options(), [this](const auto& reason) {
                    Fail("cannot write a pass to its memcached: " + reason);
                  }};
  Timer ping_{loop(), [this] { SendBatch(0, {}); }};
};

class MarkingSender final : public PeerSender {
 public:
  explicit MarkingSender(Params params) : params_(std::move(params)) {}

  void Connect() override {
    connection_.Open(params_.memcached);
    Ping();
  }

 private:
  struct Parcel {
    std::string bytes;
    std::vector<Item> items;
    Refusals refusals;
  };

  void Ping() {
    connection_.Send({.command = Command::kMetaNoop});
    connection_.Expect([this](const MemcachedClient::Answer& /*answer*/) {
      ping_.ArmAfter(PingInterval(params_.node.options()));
      if (params_.outbox.flowing()) return;
      params_.outbox.Resume(
          [this](uint64_t number, std::string items) { Carry(number, std::move(items)); });
      params_.on_up();
    });
  }

  void Carry(uint64_t number, std::string bytes) {
    const auto parcel = std::make_shared<Parcel>(Parcel{.bytes = std::move(bytes)});
    Check(UnpackItems(parcel->bytes, parcel->items));
    if (parcel->items.empty()) return params_.outbox.Confirm(number);
    for (const Item& item : parcel->items) {
      // A real delete, whose echo ends at the first node that lacks the key.
      connection_.Send(item.deleted ? MetaRequest(Command::kMetaDelete, item.key)
                                    : StoreRequest(item, params_.node.options().mark),
                       item.value);
    }
    connection_.Expect([this, number, parcel](const MemcachedClient::Answer& answer) {
      LocalMemcached& node = params_.node;
      if (answer.reply.kind == ReplyKind::kRefusal) {
        parcel->refusals.Add(parcel->items[answer.index], answer.reply, node.metrics());
      }
      if (!answer.last) return;
      refusal_log_.Note(params_.memcached.ToString(), parcel->refusals, node.loop().now());
      params_.outbox.Confirm(number);
    });
  }

  void OnFailure(const std::string& reason) {
    ping_.Cancel();
    params_.outbox.Suspend();
    params_.on_down(reason);
  }

  Params params_;
  RefusalLog refusal_log_;
  MemcachedClient connection_{params_.node.loop(), params_.node.options().timeout,
                              [this](const auto& reason) { OnFailure(reason); }};
  Timer ping_{params_.node.loop(), [this] { Ping(); }};
};

}  // namespace

std::unique_ptr<PeerSender> MakeSender(PeerSender::Params params, const Address& replicator,
                                       uint64_t session, Version& last_contact) {
  if (params.node.options().mark != 0) return std::make_unique<MarkingSender>(std::move(params));
  return std::make_unique<VersionedSender>(std::move(params), replicator, session, last_contact);
}

}  // namespace carpool::replicator
