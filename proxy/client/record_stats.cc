#include "proxy/client/record_stats.h"

#include "protocol/binary_header.h"

namespace carpool {
namespace {

// An append or prepend may carry a cas value too, but memcached does not count it as a cas.
bool IsSwap(const Request& request) {
  return request.command == Command::kCas ||
         (request.meta.Has('C') && request.mode != 'A' && request.mode != 'P');
}

}  // namespace

void RecordStats(const Operation& operation, Counters& counters) {
  using enum Counter;
  const Request& request = operation.request;
  const Status status = operation.outcome.status;
  const auto count = [&](Counter hits, Counter misses) {
    if (status == Status::kOk) counters.Add(hits);
    if (status == Status::kMiss) counters.Add(misses);
  };
  if (operation.failed()) counters.Add(kFailedRequests);
  if (operation.entry.reply) return;

  const Command command = request.command;
  if (IsMeta(command) && !IsBinary(request)) counters.Add(kCmdMeta);
  if (command <= Command::kGets || command == Command::kLeaseGet ||
      (command == Command::kMetaGet && !request.meta.Has('T'))) {
    counters.Add(kCmdGet);
    count(kGetHits, kGetMisses);
  } else if (IsRetrieval(command) || command == Command::kTouch || command == Command::kMetaGet) {
    counters.Add(kCmdTouch);
    count(kTouchHits, kTouchMisses);
  } else if (IsStore(command)) {
    counters.Add(kCmdSet);
    if (!IsSwap(request)) return;
    count(kCasHits, kCasMisses);
    if (status == Status::kExists) counters.Add(kCasBadval);
  } else if (command == Command::kDelete || command == Command::kMetaDelete) {
    count(kDeleteHits, kDeleteMisses);
  } else if (command == Command::kDecr || request.mode == 'D' || request.mode == '-') {
    count(kDecrHits, kDecrMisses);
  } else if (command == Command::kIncr || command == Command::kMetaArithmetic) {
    count(kIncrHits, kIncrMisses);
  } else if (command == Command::kFlushAll) {
    counters.Add(kCmdFlush);
  }
}

}  // namespace carpool
