#include "proxy/reactor/memory_guard.h"

#include <algorithm>
#include <chrono>
#include <vector>

namespace carpool {
namespace {

// Another reactor may fill the cap while this one has nothing to wake it.
constexpr Duration kReviewInterval = std::chrono::milliseconds(10);
// Closing a client that holds less would free too little to be fair.
constexpr size_t kLeastEvictedBytes = size_t{16} << 10;
// Two bytes of input can make an operation, so these cannot wait for the end of a turn.
constexpr size_t kMostOperationBytes = size_t{64} << 20;
constexpr size_t kLeastTrimmedBytes = size_t{8} << 20;

}  // namespace

MemoryGuard::MemoryGuard(ReactorContext& context, const SharedState& shared, Clients& clients)
    : context_(context), shared_(shared), clients_(clients), timer_(context.loop, [] {}) {}

void MemoryGuard::Review() {
  const size_t used = std::max(Block::BytesInUse(), engine_bytes_) - engine_bytes_ +
                      context_.backlog_bytes + context_.operations.in_use() * sizeof(Operation);
  context_.counters.Set(Counter::kBufferBytes, used);
  peak_bytes_ = std::max(peak_bytes_, used);
  if (peak_bytes_ >= kLeastTrimmedBytes && used < peak_bytes_ / 8) {
    peak_bytes_ = used;
    context_.control.Post(TrimMemory{});
  }

  const size_t cap = context_.config->buffer_cap();
  context_.max_operations = std::min(cap / 4, kMostOperationBytes) / sizeof(Operation);
  context_.short_of_memory = false;
  if (used * shared_.reactors.size() <= cap / 2) return;
  if (!timer_.armed()) timer_.ArmAfter(kReviewInterval);
  const size_t total = shared_.Total(Counter::kBufferBytes);
  context_.short_of_memory = total > cap / 2;
  const size_t share = cap / shared_.reactors.size();
  // A sixteenth more, so that the clients are not gone through again in the next turn.
  if (total > cap && used > share) Evict(std::min(total - cap, used - share) + share / 16);
}

void MemoryGuard::Evict(size_t bytes) {
  std::vector<std::pair<size_t, uint64_t>> holders;
  for (const auto& [id, client] : clients_) {
    if (client.footprint() >= kLeastEvictedBytes) holders.emplace_back(client.footprint(), id);
  }
  std::ranges::sort(holders, std::greater());
  for (const auto& [footprint, id] : holders) {
    clients_.at(id).Evict();
    if (footprint >= bytes) break;
    bytes -= footprint;
  }
}

}  // namespace carpool
