#include "tools/replicator/replicator.h"

#include <fmt/core.h>
#include <systemd/sd-daemon.h>

#include <map>
#include <memory>
#include <set>
#include <utility>

#include "protocol/tokens.h"
#include "proxy/runtime/any_engine.h"
#include "proxy/runtime/ares_resolver.h"
#include "proxy/runtime/dns_cache.h"
#include "proxy/runtime/listener.h"
#include "proxy/runtime/log.h"
#include "proxy/runtime/mailbox.h"
#include "tools/replicator/session.h"

namespace carpool::replicator {
namespace {

constexpr auto kTendInterval = std::chrono::milliseconds(50);
constexpr auto kReconnectPause = std::chrono::milliseconds(100);
constexpr Duration kLongestDrain = std::chrono::seconds(5);

class Replicator {
 public:
  Replicator(Loop& loop, const Options& options, Metrics& metrics, Resolver& resolver,
             Mailbox<Resolved>& answers)
      : loop_(loop), options_(options), metrics_(metrics), dns_(resolver), answers_(answers) {
    std::set<std::string> names;
    for (const Endpoint& peer : options.peers) names.insert(peer.host);
    names.insert(options.self.host);
    std::erase_if(names, [](const auto& host) { return Address::FromIp(host, 0).has_value(); });
    dns_.Follow(names);
  }
  Replicator(const Replicator&) = delete;
  Replicator& operator=(const Replicator&) = delete;
  ~Replicator() { loop_.engine().StopListening(); }

  ValueError Run(const std::atomic<int>& stop_requests) {
    while (stop_requests == 0) {
      if (ValueError problem = Step()) return problem;
      Turn();
    }
    LogInfo("stopping");
    if (!serving_) return {};
    session_->Drain();
    const Instant deadline = loop_.now() + std::min(kLongestDrain, options_.timeout);
    while (stop_requests == 1 && !session_->loss() && !session_->drained() &&
           loop_.now() < deadline) {
      Turn();
    }
    for (const PeerReport& peer : session_->Poll().peers) {
      if (peer.queued_keys == 0) continue;
      LogWarning(fmt::format("{} changes did not reach {}", peer.queued_keys, peer.address));
    }
    return {};
  }

 private:
  void Turn() {
    loop_.Wait(1, kTendInterval);
    loop_.Run();
  }

  // What is done between turns, since it makes and destroys the objects that callbacks run in.
  ValueError Step() {
    if (ValueError problem = Discover()) return problem;
    if (session_ == nullptr) {
      Connect();
    } else if (const std::optional<Session::Loss> loss = session_->loss()) {
      return OnLoss(*loss);
    } else if (!serving_ && session_->ready()) {
      return Serve();
    } else if (serving_ && loop_.now() >= next_tend_) {
      next_tend_ = loop_.now() + kTendInterval;
      metrics_.Publish(session_->Poll());
    }
    return {};
  }

  ValueError Discover() {
    if (loop_.now() >= next_refresh_) {
      next_refresh_ = loop_.now() + options_.dns_refresh;
      dns_.Refresh(/*only_unresolved=*/false);
    }
    for (Resolved& answer : answers_.TakeAll()) {
      if (answer.host == options_.self.host && answer.ips.empty() && !has_served_) {
        return fmt::format("cannot resolve {}: {}", answer.host, answer.error);
      }
      dns_.Record(std::move(answer));
      if (serving_) SetPeers();
    }
    return {};
  }

  void SetPeers() {
    std::vector<Endpoint> endpoints;
    for (const Endpoint& peer : options_.peers) {
      for (const std::string& ip : dns_.Ips(peer.host)) endpoints.push_back({ip, peer.port});
    }
    session_->SetPeers(endpoints, dns_.complete());
  }

  void Connect() {
    const std::vector<std::string> ips = dns_.Ips(options_.self.host);
    if (ips.empty() || loop_.now() < next_connect_) return;
    const std::string& ip = ips[connects_++ % ips.size()];
    const Address self = Address::FromIp(ip, options_.self.port).value_or(Address());
    session_ = std::make_unique<Session>(loop_, options_, metrics_, self,
                                         [this] { next_refresh_ = loop_.now(); });
  }

  // At the start memcached may be a moment behind its sidecar. Later it is waited for without end.
  ValueError OnLoss(const Session::Loss& loss) {
    std::string message = fmt::format("cannot follow the memcached at {}: {}",
                                      session_->node().address().ToString(), loss.reason);
    session_.reset();
    serving_ = false;
    metrics_.Publish({});
    if (loss.lasting || (!has_served_ && loop_.now() >= start_deadline_)) return message;
    if (!std::exchange(reported_loss_, true)) LogWarning(message);
    next_connect_ = loop_.now() + kReconnectPause;
    return {};
  }

  ValueError Serve() {
    const LocalMemcached& node = session_->node();
    if (options_.mark == 0) {
      if (ValueError problem = Listen(node.listeners())) return problem;
    }
    const std::string snapshot = node.sees_deletions()
                                     ? "stores and deletes, but not touch, incr, decr or flush_all"
                                     : "stores, but not deletes, touch, incr, decr or flush_all";
    if (std::exchange(sight_, snapshot) != snapshot) {
      LogInfo(fmt::format("memcached {} lets it see {}", node.release(), snapshot));
    }
    LogInfo("following the memcached at " + node.address().ToString());
    serving_ = has_served_ = true;
    reported_loss_ = false;
    SetPeers();
    return {};
  }

  // Only where memcached listens, so that the port is no more exposed than memcached's.
  ValueError Listen(const std::vector<std::string>& memcached_listeners) {
    std::set<std::string> wanted;
    for (const std::string_view text : memcached_listeners) {
      const size_t colon = text.rfind(':');
      const size_t bracket = text.starts_with('[') ? 1 : 0;
      uint16_t port = 0;
      ParseExact(text.substr(colon + 1), port);
      const std::optional<Address> address =
          ReplicatorAddress(std::string(text.substr(bracket, colon - 2 * bracket)), port, options_);
      if (!address) return fmt::format("there is no port above {}; lower --port_offset", text);
      const std::string name = *wanted.insert(address->ToString()).first;
      if (listeners_.contains(name)) continue;
      absl::StatusOr<std::unique_ptr<Listener>> opened = Listener::Open(*address);
      if (!opened.ok()) return std::string(opened.status().message()) + "; see --port_offset";
      loop_.engine().Listen((*opened)->descriptor(),
                            [this, name](int descriptor) { OnAccept(name, descriptor); });
      listeners_[name] = *std::move(opened);
      LogInfo("listening for peers on " + name);
    }
    wanted_listeners_ = std::move(wanted);
    return {};
  }

  void OnAccept(const std::string& listener, int descriptor) {
    if (serving_ && wanted_listeners_.contains(listener)) return session_->Admit(descriptor);
    loop_.engine().Refuse(descriptor, {});
  }

  Loop& loop_;
  const Options& options_;
  Metrics& metrics_;
  DnsCache dns_;
  Mailbox<Resolved>& answers_;
  std::map<std::string, std::unique_ptr<Listener>> listeners_;
  std::set<std::string> wanted_listeners_;  // memcached may have come back with fewer
  std::unique_ptr<Session> session_;
  std::string sight_;
  size_t connects_ = 0;
  bool serving_ = false;
  bool has_served_ = false;
  bool reported_loss_ = false;
  Instant start_deadline_ = loop_.now() + options_.timeout;
  Instant next_refresh_ = loop_.now() + options_.dns_refresh;
  Instant next_connect_;
  Instant next_tend_;
};

}  // namespace

ValueError Replicate(const Options& options, Metrics& metrics, const EventFd& wakeup,
                     const std::atomic<int>& stop_requests) {
  const absl::StatusOr<std::unique_ptr<Engine>> engine = MakeAnyEngine(wakeup);
  if (!engine.ok()) return std::string(engine.status().message());
  Mailbox<Resolved> answers([&] { wakeup.Notify(); });
  const absl::StatusOr<std::unique_ptr<Resolver>> resolver = MakeAresResolver(
      options.dns_server, [&](Resolved answer) { answers.Post(std::move(answer)); });
  if (!resolver.ok()) return std::string(resolver.status().message());
  Loop loop(**engine);
  sd_notify(/*unset_environment=*/0, "READY=1");
  return Replicator(loop, options, metrics, **resolver, answers).Run(stop_requests);
}

}  // namespace carpool::replicator
