#include "tools/replicator/courier.h"

#include <utility>

#include "tools/replicator/channel.h"
#include "tools/replicator/inbox.h"
#include "tools/replicator/pass.h"

namespace carpool::replicator {
namespace {

// An idle link is pinged, so that either end notices the loss of the other.
Duration PingInterval(const Options& options) {
  return std::min<Duration>(options.timeout / 4, std::chrono::seconds(1));
}

class VersionedCourier final : public Courier, Channel {
 public:
  VersionedCourier(Errand errand, const Address& replicator, uint64_t session,
                   Version& last_contact)
      : Channel(errand.node.loop(), errand.node.options().timeout),
        errand_(std::move(errand)),
        replicator_(replicator),
        session_(session),
        last_contact_(last_contact) {}

  void Connect() override { Dial(replicator_); }
  uint64_t peer_session() const override { return peer_session_; }

 private:
  void OnConnect() override {
    pass_.Issue(errand_.memcached, [this] {
      pass_.Close();
      std::string hello;
      Pack(hello, kWireVersion, session_, pass_.token().high, pass_.token().low);
      SendFrame(Frame::kHello, hello);
    });
  }

  void OnFrame(Frame type, std::string_view payload) override {
    const bool welcomed = errand_.outbox.flowing();
    uint64_t number = 0;
    Refusals refusals;
    if (type == Frame::kRefusal) {
      Fail("it refuses us: " + std::string(payload));
    } else if (type == Frame::kWelcome && !welcomed && Unpack(payload, number)) {
      OnWelcome(number, payload);
    } else if (type == Frame::kAck && welcomed && Unpack(payload, number, refusals.count)) {
      last_contact_ = WallClock();
      refusals.example = payload;
      refusal_log_.Note(errand_.memcached.ToString(), refusals, loop().now());
      if (number == 0) {
        ping_.ArmAfter(PingInterval(errand_.node.options()));
      } else {
        errand_.outbox.Confirm(number);
      }
    } else {
      Fail(kNotAReplicator);
    }
  }

  void OnWelcome(uint64_t peer_session, std::string_view secret) {
    if (secret != pass_.secret()) return Fail("it cannot read the memcached beside it");
    if (std::exchange(peer_session_, peer_session) != peer_session) {
      missed_since_ = last_contact_ == 0 ? 0 : errand_.outbox.OwedSince(last_contact_);
      errand_.outbox.OweEverything();
    }
    errand_.outbox.Resume([this](uint64_t number, const auto& items) { SendBatch(number, items); });
    SendBatch(0, {});
    errand_.on_up();
  }

  void SendBatch(uint64_t number, std::string_view items) {
    std::string head;
    Pack(head, number, errand_.outbox.keys_left(), missed_since_);
    SendFrame(Frame::kBatch, head, items);
  }

  void OnFailure(const std::string& reason) override {
    // A peer that hangs up was there until now. One that falls silent may be long gone.
    if (errand_.outbox.flowing() && !timed_out()) last_contact_ = WallClock();
    pass_.Close();
    ping_.Cancel();
    errand_.outbox.Suspend();
    errand_.on_down("no link to " + replicator_.ToString() + ": " + reason);
  }

  Errand errand_;
  Address replicator_;
  uint64_t session_;
  Version& last_contact_;
  uint64_t peer_session_ = 0;
  Version missed_since_ = 0;
  RefusalLog refusal_log_;
  Pass pass_{loop(), errand_.node.options(), [this](const auto& reason) {
               Fail("cannot write a pass to its memcached: " + reason);
             }};
  Timer ping_{loop(), [this] { SendBatch(0, {}); }};
};

class MarkingCourier final : public Courier {
 public:
  explicit MarkingCourier(Errand errand) : errand_(std::move(errand)) {}

  void Connect() override {
    connection_.Open(errand_.memcached);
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
    connection_.Expect([this](const Connection::Answer& /*answer*/) {
      ping_.ArmAfter(PingInterval(errand_.node.options()));
      if (errand_.outbox.flowing()) return;
      errand_.outbox.Resume(
          [this](uint64_t number, std::string items) { Carry(number, std::move(items)); });
      errand_.on_up();
    });
  }

  void Carry(uint64_t number, std::string bytes) {
    const auto parcel = std::make_shared<Parcel>(Parcel{.bytes = std::move(bytes)});
    Check(UnpackItems(parcel->bytes, parcel->items));
    if (parcel->items.empty()) return errand_.outbox.Confirm(number);
    for (const Item& item : parcel->items) {
      // A real delete, whose echo ends at the first node that lacks the key.
      connection_.Send(item.deleted ? MetaRequest(Command::kMetaDelete, item.key)
                                    : StoreRequest(item, errand_.node.options().mark),
                       item.value);
    }
    connection_.Expect([this, number, parcel](const Connection::Answer& answer) {
      Node& node = errand_.node;
      if (answer.reply.kind == ReplyKind::kRefusal) {
        parcel->refusals.Add(parcel->items[answer.index], answer.reply, node.metrics());
      }
      if (!answer.last) return;
      refusal_log_.Note(errand_.memcached.ToString(), parcel->refusals, node.loop().now());
      errand_.outbox.Confirm(number);
    });
  }

  void OnFailure(const std::string& reason) {
    ping_.Cancel();
    errand_.outbox.Suspend();
    errand_.on_down(reason);
  }

  Errand errand_;
  RefusalLog refusal_log_;
  Connection connection_{errand_.node.loop(), errand_.node.options().timeout,
                         [this](const auto& reason) { OnFailure(reason); }};
  Timer ping_{errand_.node.loop(), [this] { Ping(); }};
};

}  // namespace

std::unique_ptr<Courier> MakeVersionedCourier(Courier::Errand errand, const Address& replicator,
                                              uint64_t session, Version& last_contact) {
  return std::make_unique<VersionedCourier>(std::move(errand), replicator, session, last_contact);
}

std::unique_ptr<Courier> MakeMarkingCourier(Courier::Errand errand) {
  return std::make_unique<MarkingCourier>(std::move(errand));
}

}  // namespace carpool::replicator
