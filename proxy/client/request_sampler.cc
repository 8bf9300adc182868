#include "proxy/client/request_sampler.h"

#include <algorithm>
#include <utility>

#include "proxy/client/record_stats.h"

namespace carpool {
namespace {

// Of these, a key with 1% of the traffic has 41, give or take 6.
constexpr size_t kSamplesInAll = 4096;
constexpr size_t kLeastSamples = 512;
// They are renewed in about four seconds.
constexpr Duration kDrawingPeriod = std::chrono::milliseconds(250);
constexpr size_t kPeriodsKept = 16;

// Keeps the greatest by `measure`, and only one of those that are `alike`.
template <typename Measure, typename Alike>
Measure KeepGreatest(std::vector<RequestSample>& ranking, const RequestSample& sample,
                     Measure RequestSample::* measure, Alike alike) {
  auto place = std::ranges::find_if(ranking, alike);
  if (place == ranking.end() && ranking.size() < RequestSamples::kRanked) {
    ranking.push_back(sample);
  } else {
    if (place == ranking.end()) place = std::ranges::min_element(ranking, {}, measure);
    if (sample.*measure >= (*place).*measure) *place = sample;
  }
  if (ranking.size() < RequestSamples::kRanked) return {};
  return (*std::ranges::min_element(ranking, {}, measure)).*measure;
}

}  // namespace

void RequestSampler::Enable(bool enabled, size_t reactors) {
  enabled_ = enabled;
  if (!enabled || capacity_ != 0) return;
  capacity_ = std::max(kSamplesInAll / reactors, kLeastSamples);
  const std::scoped_lock lock(samples_.mutex);
  samples_.recent.reserve(capacity_);
  for (RequestSamples::Rankings& rankings : samples_.rankings) {
    rankings.largest.reserve(RequestSamples::kRanked);
    rankings.slowest.reserve(RequestSamples::kRanked);
  }
}

uint32_t RequestSampler::Draw(Instant now) {
  const size_t wanted = capacity_ / kPeriodsKept;
  const uint32_t weight = countdown_ == 0 ? mean_gap_ : 0;
  if (weight == 0 && now < period_end_) return 0;
  period_requests_ += gap_ - countdown_;
  if (now >= period_end_) {
    // After a pause the period has been longer.
    const auto periods = static_cast<uint64_t>(1 + (now - period_end_) / kDrawingPeriod);
    mean_gap_ = 1 + std::exchange(period_requests_, 0) / periods / wanted;
    period_draws_ = 0;
    period_end_ = now + kDrawingPeriod;
  } else if (++period_draws_ == 2 * wanted) {
    mean_gap_ *= 4;
    period_draws_ = wanted;
  }
  // A fixed gap could fall in step with the keys of a get.
  countdown_ = gap_ = 1 + random_() % (2 * mean_gap_ - 1);
  return weight;
}

void RequestSampler::Record(const Operation& operation, Instant now, int descriptor) {
  const uint32_t weight = Draw(now);
  const std::string_view key = operation.request.key;
  const std::unique_lock lock(samples_.mutex, std::try_to_lock);
  if (!lock || key.empty() || operation.request.command == Command::kStats) return;
  RequestSample sample{.at = now,
                       .latency = now - operation.entry.arrived,
                       .weight = weight,
                       .value_bytes = static_cast<uint32_t>(ValueBytes(operation)),
                       .peer = Peer(descriptor),
                       .command = CommandAsSent(operation.request)};
  sample.key_bytes = key.copy(sample.key_text.data(), sample.key_text.size());
  Rank(sample);
  if (weight == 0) return;
  if (samples_.recent.size() < capacity_) samples_.recent.emplace_back();
  samples_.recent[next_place_++ % capacity_] = sample;
}

void RequestSampler::Rank(const RequestSample& sample) {
  auto& [current, last] = samples_.rankings;
  if (sample.at >= rankings_end_) {
    rankings_end_ = sample.at + RequestSamples::kRankingPeriod;
    std::swap(current, last);
    current.largest.clear();
    current.slowest.clear();
    large_bytes_ = kAlwaysRankedBytes;
  }
  if (sample.value_bytes > 0) {
    const size_t least =
        KeepGreatest(current.largest, sample, &RequestSample::value_bytes,
                     [&](const RequestSample& it) { return it.key() == sample.key(); });
    large_bytes_ = std::max(least, kAlwaysRankedBytes);
  }
  const Instant arrived = sample.at - sample.latency;
  if (sample.latency > (sample.at == last_slow_reply_ ? last_slow_ : slow_)) {
    last_slow_reply_ = sample.at;
    last_slow_ = sample.latency;
  }
  // The first of them to be late has held up the others.
  const auto together = [&](const RequestSample& it) { return it.at - it.latency == arrived; };
  if (std::ranges::none_of(current.slowest, [&](const RequestSample& it) {
        return together(it) && it.at == sample.at;
      }))
    slow_ = KeepGreatest(current.slowest, sample, &RequestSample::latency, together);
}

}  // namespace carpool
