#include "proxy/runtime/dns_cache.h"

#include <fmt/format.h>

#include <algorithm>
#include <utility>

#include "proxy/runtime/address.h"
#include "proxy/runtime/log.h"

namespace carpool {

void DnsCache::Follow(const std::set<std::string>& hosts) {
  std::erase_if(entries_, [&](const auto& entry) { return !hosts.contains(entry.first); });
  for (const std::string& host : hosts) {
    if (!entries_.contains(host)) Ask(host, entries_[host]);
  }
}

void DnsCache::Refresh(bool only_unresolved) {
  for (auto& [host, entry] : entries_) {
    if (!only_unresolved || entry.ips.empty()) Ask(host, entry);
  }
}

void DnsCache::Ask(const std::string& host, Entry& entry) {
  if (!std::exchange(entry.asking, true)) resolver_.Resolve(host);
}

bool DnsCache::Record(Resolved answer) {
  const auto found = entries_.find(answer.host);
  if (found == entries_.end()) return false;
  Entry& entry = found->second;
  entry.asking = false;
  entry.answered = true;
  // Half an answer is better than none, but not than the last whole one.
  const bool loses_ipv4 = !answer.error.empty() && !std::ranges::all_of(entry.ips, IsIpv6);
  const bool was_failing = std::exchange(entry.failing, answer.ips.empty() || loses_ipv4);
  if (entry.failing) {
    if (!was_failing) LogWarning(fmt::format("cannot resolve {}: {}", answer.host, answer.error));
    return false;
  }
  std::vector<std::string>& ips = answer.ips;
  std::ranges::sort(ips, {}, [](const std::string& ip) { return std::pair(IsIpv6(ip), ip); });
  ips.erase(std::ranges::unique(ips).begin(), ips.end());
  if (ips == entry.ips) return false;
  LogInfo(fmt::format("{} resolves to {}", answer.host, fmt::join(ips, " ")));
  entry.ips = std::move(ips);
  return true;
}

bool DnsCache::complete() const {
  return std::ranges::all_of(entries_, [](const auto& entry) { return entry.second.answered; });
}

std::vector<std::string> DnsCache::Ips(const std::string& host) const {
  const auto found = entries_.find(host);
  return found == entries_.end() ? std::vector{host} : found->second.ips;
}

}  // namespace carpool
