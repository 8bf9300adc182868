#include "proxy/upstream/upstream.h"

#include <algorithm>

namespace carpool {
namespace {

// All of a reactor's windows together while packets are being lost, so that many servers do not
// answer at once.
constexpr int kMaxReactorKeys = 8192;

// Beyond one per connection, this many broken connections in a period put the server out.
constexpr int kToleratedFailures = 2;
constexpr Duration kFailurePeriod = std::chrono::seconds(10);
// How long the way round a server's trouble is kept, before the usual one is tried again.
constexpr Duration kWorkaroundPeriod = std::chrono::seconds(60);

// The least delay in so long shows the path and the server, and not a burst.
constexpr Duration kDelayPeriod = std::chrono::milliseconds(100);

SlidingWindow::Limits WindowLimits(int fixed_keys) {
  return fixed_keys == 0 ? SlidingWindow::Limits()
                         : SlidingWindow::Limits{fixed_keys, fixed_keys, fixed_keys};
}

}  // namespace

Upstream::Upstream(ReactorContext& reactor, const Topology::Server& server,
                   const UpstreamConfig& config)
    : Task(reactor.loop, Phase::kUpstreams),
      reactor_(reactor),
      id_(server.id),
      addresses_(server.addresses),
      peer_{server.host, config.security.secrets},
      config_(config),
      all_counters_(server.counters),
      counters_((*all_counters_)[reactor.index]),
      window_(WindowLimits(config.window)),
      bulk_window_({.huge_bytes = reactor.config->flow.large_value_bytes}) {
  AddConnections(TrafficClass::kInteractive);
  if (config.udp) datagrams_ = std::make_unique<UdpConnection>(reactor, *this);
}

void Upstream::AddConnections(TrafficClass traffic) {
  Connections& connections = connections_[static_cast<size_t>(traffic)];
  for (int i = 0; i < config_.connections; ++i) {
    connections.push_back(std::make_unique<UpstreamConnection>(reactor_, *this, traffic));
    all_connections_.push_back(connections.back().get());
  }
}

void Upstream::Provide(Operation& operation) {
  TrafficClass& traffic = operation.context.traffic;
  if (connections_[static_cast<size_t>(traffic)].empty()) AddConnections(traffic);
  // A busy connection may hold a command that this one must not overtake.
  if (reactor_.loop.now() < shares_connections_until_ && ConnectionFor(operation).operations() == 0)
    traffic = TrafficClass::kInteractive;
}

bool Upstream::HasInteractiveConnection() const {
  return std::ranges::any_of(connections_.front(), &UpstreamConnection::proven);
}

bool Upstream::ShareConnections() {
  if (!HasInteractiveConnection()) return false;
  shares_connections_until_ = reactor_.loop.now() + kWorkaroundPeriod;
  return true;
}

void Upstream::StopMerging() { unmerged_until_ = reactor_.loop.now() + kWorkaroundPeriod; }

void Upstream::Throttle(int keys, std::string_view words) {
  throttle_ = std::max(1, std::min(keys, MaxKeysInFlight()) / 2);
  if (reactor_.loop.now() >= throttled_until_)
    reactor_.control.Post(Overflow{id_, std::string(words)});
  throttled_until_ = reactor_.loop.now() + kWorkaroundPeriod;
}

void Upstream::ShareWindowsWith(int servers) {
  if (config_.window != 0) return;
  window_.ShareWith(servers);
  bulk_window_.ShareWith(servers);
}

void Upstream::Update(const ServerStatus& status) {
  if (status.outages != status_.outages || status.up_since != status_.up_since) {
    suspected_ = false;
    recent_failures_ = 0;
  }
  status_ = status;
  // The name may have resolved since, for the upstream that took over from this one.
  status_.up &= !addresses_.empty();
  retired_ = false;
}

void Upstream::FailIfDown() {
  if (up()) return;
  for (UpstreamConnection* connection : all_connections_) connection->Reset(Failure::kUnavailable);
  if (datagrams_ != nullptr) datagrams_->Reset();
}

bool Upstream::settled() const {
  return std::ranges::all_of(abandoned_, &AbandonedConnection::settled);
}

int Upstream::Room(const SlidingWindow& window) const {
  if (!window.lossy(reactor_.loop.now())) return window.Room();
  // The least window is always there, so stalled servers cannot use up the healthy ones' room.
  const int shared_room = std::max(kMaxReactorKeys - reactor_.keys_in_flight,
                                   window.limits().min_keys - window.in_flight());
  return std::clamp(shared_room, 0, window.Room());
}

void Upstream::NoteFailure(bool conclusive, const std::string& reason) {
  const Instant now = reactor_.loop.now();
  if (now >= failures_lapse_) {
    recent_failures_ = 0;
    failures_lapse_ = now + kFailurePeriod;
  }
  if (++recent_failures_ <= std::ssize(all_connections_) + kToleratedFailures && !conclusive)
    return;
  suspected_ = true;
  reactor_.control.Post(Outage{id_, status_.outages, reason});
}

uint64_t Upstream::Abandon(StreamPtr stream) {
  std::erase_if(abandoned_, [](const AbandonedConnection& old) { return old.settled(); });
  const uint64_t doubt = reactor_.NewId();
  abandoned_.emplace_back(
      reactor_.loop, std::move(stream), [this] { return retired_ || up(); },
      [this, doubt] { reactor_.control.Post(DoubtSettled{id_, doubt}); });
  return doubt;
}

void Upstream::Run() {
  // The connections take turns at being first to the window.
  std::ranges::for_each(all_connections_.begin() + first_connection_, all_connections_.end(),
                        &UpstreamConnection::Pump);
  std::ranges::for_each(all_connections_.begin(), all_connections_.begin() + first_connection_,
                        &UpstreamConnection::Pump);
  if (++first_connection_ == std::ssize(all_connections_)) first_connection_ = 0;
  if (datagrams_ != nullptr) datagrams_->Pump();

  size_t open = datagrams_ == nullptr ? 0 : datagrams_->operations();
  for (const UpstreamConnection* connection : all_connections_) open += connection->operations();
  waiting_since_ = open == 0 ? Instant::max() : std::min(waiting_since_, reactor_.loop.now());
  ShowGauges({static_cast<uint64_t>(window_.size()), open,
              static_cast<uint64_t>(window_.in_flight() + bulk_window_.in_flight())});
}

void Upstream::ShowGauges(const std::array<uint64_t, 3>& now) {
  for (size_t i = 0; i < now.size(); ++i) {
    counters_.Add(Nth(ServerCounter::kWindowKeys, i), now[i] - std::exchange(gauges_[i], now[i]));
  }
}

void Upstream::NoteLatency(Duration latency, const SlidingWindow& window) {
  waiting_since_ = Instant::max();
  if (reactor_.loop.now() >= period_end_) {
    period_end_ = reactor_.loop.now() + kDelayPeriod;
    least_delays_ = {latency, least_delays_[0]};
  }
  least_delays_[0] = std::min(least_delays_[0], latency);
  bulk_window_.OnPathSample(latency);
  reactor_.linger.OnQueueing(latency - window.path_delay());
  reactor_.linger.OnPathDelay(window.path_delay());
  reactor_.busy_poll.OnReply(window.path_delay());
  counters_.AddLatency(latency);
}

}  // namespace carpool
