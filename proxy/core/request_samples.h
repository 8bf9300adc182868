// What one reactor has seen lately, for /top. The reactor never waits for the lock: while a reader
// has it, requests go unrecorded.
#pragma once

#include <array>
#include <cstdint>
#include <mutex>
#include <string_view>
#include <vector>

#include "protocol/request.h"
#include "proxy/runtime/engine.h"
#include "proxy/runtime/sockets.h"

namespace carpool {

struct RequestSample {
  std::string_view key() const { return {key_text.data(), key_bytes}; }

  Instant at;  // of its reply
  Duration latency{};
  uint32_t weight = 0;  // the requests that it stands for
  uint32_t value_bytes = 0;
  Peer peer;
  Command command = Command::kGet;
  uint8_t key_bytes = 0;
  std::array<char, kMaxKeyBytes> key_text{};
};

struct RequestSamples {
  static constexpr size_t kRanked = 10;
  // The rankings start afresh this often, and the ones before are kept.
  static constexpr Duration kRankingPeriod = std::chrono::seconds(30);

  struct Rankings {
    std::vector<RequestSample> largest;  // one for a key
    std::vector<RequestSample> slowest;  // one for the requests that a client sent together
  };

  mutable std::mutex mutex;
  std::vector<RequestSample> recent;  // drawn at random. Once full, the oldest is replaced.
  std::array<Rankings, 2> rankings;   // of this period and the last
};

}  // namespace carpool
