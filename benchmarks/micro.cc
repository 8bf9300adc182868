// The cost per key of each pure stage of a get.
#include <benchmark/benchmark.h>

#include <string>
#include <vector>

#include "balancer/hash.h"
#include "balancer/placement.h"
#include "batching/coalescer.h"
#include "protocol/reply_parser.h"
#include "protocol/request_parser.h"

namespace carpool {
namespace {

constexpr int kKeys = 128;

std::vector<std::string> Keys(int64_t distinct = kKeys) {
  std::vector<std::string> keys(kKeys);
  for (int i = 0; i < kKeys; ++i) keys[i] = "user:profile:" + std::to_string(1e3 + i % distinct);
  return keys;
}

template <typename Parser>
void Parse(benchmark::State& state, Parser parser, const std::string& before_key,
           const std::string& after_key) {
  std::string bytes;
  for (const std::string& key : Keys()) bytes.append(before_key).append(key).append(after_key);
  while (state.KeepRunningBatch(kKeys)) {
    std::string_view input = bytes;
    while (parser.Next(input) != Parser::Event::kNeedMore) benchmark::DoNotOptimize(parser);
  }
}
BENCHMARK_CAPTURE(Parse, get, RequestParser(1024), "get ", "\r\n");
BENCHMARK_CAPTURE(Parse, mg, RequestParser(1024), "mg ", " v f t O123\r\n");
BENCHMARK_CAPTURE(Parse, set, RequestParser(1024), "set ", " 0 0 5\r\nvalue\r\n");
BENCHMARK_CAPTURE(Parse, value, ReplyParser(), "VALUE ", " 0 5\r\nvalue\r\n");

// The argument is the number of distinct keys.
void Coalesce(benchmark::State& state) {
  const std::vector<std::string> keys = Keys(state.range());
  std::vector<QueuedRequest> requests(kKeys);
  for (int i = 0; i < kKeys; ++i)
    requests[i] = {.hash = Hash(keys[i]), .request = {.key = keys[i]}};
  Coalescer coalescer;
  while (state.KeepRunningBatch(kKeys)) {
    for (QueuedRequest& queued : requests) coalescer.Add(queued);
    RequestQueue sent;
    benchmark::DoNotOptimize(coalescer.Take(kKeys, sent));
  }
}
BENCHMARK(Coalesce)->Arg(8)->Arg(kKeys);

// The argument is the number of servers.
void HashAndPlace(benchmark::State& state) {
  std::vector<Placement::Member> members(state.range());
  for (size_t i = 0; i < members.size(); ++i) members[i].name = std::to_string(i);
  const Placement placement(members);
  const std::vector<std::string> keys = Keys();
  while (state.KeepRunningBatch(kKeys)) {
    for (const std::string& key : keys) benchmark::DoNotOptimize(placement.Pick(Hash(key)));
  }
}
BENCHMARK(HashAndPlace)->Arg(3)->Arg(1000);

}  // namespace
}  // namespace carpool
