#include "proxy/upstream/upstream.h"

#include <algorithm>
#include <bit>

namespace carpool {
namespace {

// All of a reactor's windows together while packets are being lost, so that many servers do not
// answer at once.
constexpr int kMaxReactorKeys = 8192;

// Beyond one per link, this many broken connections in a period put the server out.
constexpr int kSpareStrikes = 2;
constexpr Duration kStrikePeriod = std::chrono::seconds(10);
// How long the way round a server's trouble is kept, before the usual one is tried again.
constexpr Duration kDetour = std::chrono::seconds(60);

SlidingWindow::Limits WindowLimits(int fixed_keys) {
  return fixed_keys == 0 ? SlidingWindow::Limits()
                         : SlidingWindow::Limits{fixed_keys, fixed_keys, fixed_keys};
}

}  // namespace

Upstream::Upstream(Workshop& workshop, const Topology::Server& server, const UpstreamConfig& config)
    : Task(workshop.loop, Phase::kUpstreams),
      workshop_(workshop),
      id_(server.id),
      addresses_(server.addresses),
      peer_{server.host, config.security.secrets},
      config_(config),
      all_counters_(server.counters),
      counters_((*all_counters_)[workshop.reactor]),
      window_(WindowLimits(config.window)) {
  AddLinks(TrafficClass::kInteractive);
  if (config.udp) datagrams_ = std::make_unique<DatagramLink>(workshop, *this);
}

void Upstream::AddLinks(TrafficClass traffic) {
  Links& links = links_[static_cast<size_t>(traffic)];
  for (int i = 0; i < config_.connections; ++i) {
    links.push_back(std::make_unique<Link>(workshop_, *this, traffic));
    all_links_.push_back(links.back().get());
  }
}

void Upstream::Provide(TrafficClass& traffic) {
  if (workshop_.loop.now() < shares_connections_until_) traffic = TrafficClass::kInteractive;
  if (links_[static_cast<size_t>(traffic)].empty()) AddLinks(traffic);
}

bool Upstream::ShareConnections() {
  if (std::ranges::none_of(links_.front(), &Link::proven)) return false;
  shares_connections_until_ = workshop_.loop.now() + kDetour;
  return true;
}

void Upstream::StopMerging() { unmerged_until_ = workshop_.loop.now() + kDetour; }

void Upstream::Throttle(int keys, std::string_view words) {
  throttle_ = std::max(1, std::min(keys, MaxKeysInFlight()) / 2);
  if (workshop_.loop.now() >= throttled_until_)
    workshop_.control.Post(Overflow{id_, std::string(words)});
  throttled_until_ = workshop_.loop.now() + kDetour;
}

void Upstream::ShareWindowsWith(int servers) {
  if (config_.window != 0) return;
  window_.ShareWith(servers);
  bulk_window_.ShareWith(servers);
}

void Upstream::Update(const ServerStatus& status) {
  if (status.outages != status_.outages || status.up_since != status_.up_since) {
    suspected_ = false;
    strikes_ = 0;
  }
  status_ = status;
  // The name may have resolved since, for the upstream that took over from this one.
  status_.up &= !addresses_.empty();
  retired_ = false;
}

void Upstream::FailIfDown() {
  if (up()) return;
  for (Link* link : all_links_) link->Reset(Failure::kUnavailable);
  if (datagrams_ != nullptr) datagrams_->Reset();
}

bool Upstream::settled() const {
  return std::ranges::all_of(abandoned_, &AbandonedConnection::settled);
}

int Upstream::Room(const SlidingWindow& window) const {
  if (!window.lossy(workshop_.loop.now())) return window.Room();
  // The least window is always there, so stalled servers cannot use up the healthy ones' room.
  const int shared_room = std::max(kMaxReactorKeys - workshop_.keys_in_flight,
                                   window.limits().min_keys - window.in_flight());
  return std::clamp(shared_room, 0, window.Room());
}

void Upstream::NoteFailure(bool conclusive, const std::string& reason) {
  const Instant now = workshop_.loop.now();
  if (now >= strikes_lapse_) {
    strikes_ = 0;
    strikes_lapse_ = now + kStrikePeriod;
  }
  if (++strikes_ <= std::ssize(all_links_) + kSpareStrikes && !conclusive) return;
  suspected_ = true;
  workshop_.control.Post(Outage{id_, status_.outages, reason});
}

uint64_t Upstream::Abandon(StreamPtr stream) {
  std::erase_if(abandoned_, [](const AbandonedConnection& old) { return old.settled(); });
  const uint64_t doubt = workshop_.NewId();
  abandoned_.emplace_back(
      workshop_.loop, std::move(stream), [this] { return retired_ || up(); },
      [this, doubt] { workshop_.control.Post(DoubtSettled{id_, doubt}); });
  return doubt;
}

void Upstream::Run() {
  // The links take turns at being first to the window.
  std::ranges::for_each(all_links_.begin() + first_link_, all_links_.end(), &Link::Pump);
  std::ranges::for_each(all_links_.begin(), all_links_.begin() + first_link_, &Link::Pump);
  if (++first_link_ == std::ssize(all_links_)) first_link_ = 0;
  if (datagrams_ != nullptr) datagrams_->Pump();

  size_t open = datagrams_ == nullptr ? 0 : datagrams_->operations();
  for (const Link* link : all_links_) open += link->operations();
  ShowGauges({static_cast<uint64_t>(window_.size()), open,
              static_cast<uint64_t>(window_.in_flight() + bulk_window_.in_flight())});
}

void Upstream::ShowGauges(const std::array<uint64_t, 3>& now) {
  for (size_t i = 0; i < now.size(); ++i) {
    counters_.Add(Nth(ServerCounter::kWindowKeys, i), now[i] - std::exchange(gauges_[i], now[i]));
  }
}

void Upstream::NoteLatency(Duration latency, const SlidingWindow& window) {
  workshop_.linger.OnQueueing(latency - window.path_delay());
  const auto nanos = static_cast<uint64_t>(latency.count());
  const int bucket = std::min<int>(std::bit_width(nanos >> kFirstLatencyBit), kLatencyBuckets - 1);
  counters_.Add(Nth(ServerCounter::kLatencies, bucket));
  counters_.Add(ServerCounter::kLatencyNanos, nanos);
}

}  // namespace carpool
