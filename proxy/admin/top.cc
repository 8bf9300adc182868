#include "proxy/admin/top.h"

#include <algorithm>
#include <chrono>
#include <cmath>
#include <map>
#include <set>
#include <utility>
#include <vector>

#include "proxy/admin/json.h"
#include "proxy/runtime/log.h"

namespace carpool {
namespace {

constexpr Duration kRateWindow = std::chrono::seconds(5);
constexpr size_t kHottestListed = 20;

class TopReport {
 public:
  explicit TopReport(bool hides_keys) : hides_keys_(hides_keys) {}

  void Add(const RequestSamples& samples) {
    std::unique_lock lock(samples.mutex);
    std::vector<RequestSample> recent = samples.recent;
    const auto rankings = samples.rankings;
    const bool full = recent.size() == samples.recent.capacity();
    lock.unlock();

    Instant since = now_ - kRateWindow;
    if (full && !recent.empty())
      since = std::max(since, std::ranges::min(recent, {}, &RequestSample::at).at);
    const double seconds = std::max(InSeconds(now_ - since), 1e-3);
    for (const RequestSample& sample : recent) {
      if (sample.at < since) continue;
      const double rate = sample.weight / seconds;
      ++samples_;
      total_rate_ += rate;
      keys_[KeyOf(sample)] += rate;
      hosts_[sample.peer.Host()] += rate;
      connections_[sample.peer.ToString()] += rate;
    }
    const auto is_recent = [&](const RequestSample& it) {
      return it.at > now_ - 2 * RequestSamples::kRankingPeriod;
    };
    for (const RequestSamples::Rankings& period : rankings) {
      std::ranges::copy_if(period.largest, std::back_inserter(largest_), is_recent);
      std::ranges::copy_if(period.slowest, std::back_inserter(slowest_), is_recent);
    }
  }

  void WriteTo(AdminJson& json) {
    json["samples"] = samples_;
    json["per_second"] = std::lround(total_rate_);
    json["hottest_keys"] = Busiest(keys_, "key", kHottestListed);
    json["busiest_hosts"] = Busiest(hosts_, "client", RequestSamples::kRanked);
    json["busiest_connections"] = Busiest(connections_, "client", RequestSamples::kRanked);
    std::ranges::sort(largest_, std::greater(), &RequestSample::value_bytes);
    std::set<std::string> seen;
    std::erase_if(largest_,
                  [&](const RequestSample& it) { return !seen.insert(KeyOf(it)).second; });
    json["largest_values"] = Listed(largest_);
    std::ranges::sort(slowest_, std::greater(), &RequestSample::latency);
    json["slowest_requests"] = Listed(slowest_);
  }

 private:
  using Rates = std::map<std::string, double>;

  std::string KeyOf(const RequestSample& sample) const {
    const std::string_view key = sample.key();
    return hides_keys_ ? AsText(key.substr(0, key.find(':') + 1)) + "*" : AsText(key);
  }

  AdminJson Busiest(const Rates& rates, const char* label, size_t most) const {
    std::vector<std::pair<double, std::string_view>> ranking;
    ranking.reserve(rates.size());
    for (const auto& [name, rate] : rates) ranking.emplace_back(-rate, name);
    std::ranges::sort(ranking);
    ranking.resize(std::min(ranking.size(), most));
    AdminJson list = AdminJson::array();
    for (const auto& [negated, name] : ranking) {
      list.push_back({{label, name},
                      {"per_second", std::round(-negated * 10) / 10},
                      {"share", std::round(-negated / total_rate_ * 1e4) / 1e4}});
    }
    return list;
  }

  AdminJson Listed(std::span<const RequestSample> ranking) const {
    AdminJson list = AdminJson::array();
    for (const RequestSample& it :
         ranking.first(std::min(ranking.size(), RequestSamples::kRanked))) {
      list.push_back({{"key", KeyOf(it)},
                      {"command", kCommandNames[static_cast<size_t>(it.command)]},
                      {"bytes", it.value_bytes},
                      {"microseconds", it.latency / std::chrono::microseconds(1)},
                      {"client", it.peer.ToString()},
                      {"seconds_ago", (now_ - it.at) / std::chrono::seconds(1)}});
    }
    return list;
  }

  bool hides_keys_;
  Instant now_ = Instant::clock::now();
  size_t samples_ = 0;
  double total_rate_ = 0;
  Rates keys_;
  Rates hosts_;
  Rates connections_;
  std::vector<RequestSample> largest_;
  std::vector<RequestSample> slowest_;
};

}  // namespace

std::string RenderTop(const StatusSnapshot& snapshot) {
  const Config& config = snapshot.table->topology->config;
  TopReport report(config.top_hides_keys);
  for (const SharedState::ReactorSlot& reactor : snapshot.shared.reactors) {
    if (config.top) report.Add(reactor.samples);
  }
  AdminJson json = {{"enabled", config.top}};
  report.WriteTo(json);
  return Dump(json, 1) + "\n";
}

}  // namespace carpool
