#include "protocol/request.h"

#include <algorithm>
#include <limits>

namespace carpool {

Request AsMeta(const Request& request) {
  const auto as = [&](Command command, std::string_view flags, char mode = 0) {
    Request meta = request;
    meta.command = command;
    meta.meta = MetaFlags(flags);
    meta.mode = mode;
    meta.spares_item = request.command >= Command::kAdd && request.command <= Command::kCas;
    return meta;
  };
  using enum Command;
  switch (request.command) {
    case kLeaseGet:
    case kGet: return as(kMetaGet, "vf");
    case kGets: return as(kMetaGet, "vfc");
    case kGat: return as(kMetaGet, "Tvf");
    case kGats: return as(kMetaGet, "Tvfc");
    case kTouch: return as(kMetaGet, "T");
    case kSet: return as(kMetaSet, "FT");
    case kAdd: return as(kMetaSet, "FTM", 'E');
    case kReplace: return as(kMetaSet, "FTM", 'R');
    case kAppend: return as(kMetaSet, "M", 'A');
    case kPrepend: return as(kMetaSet, "M", 'P');
    case kLeaseSet:
    case kCas: return as(kMetaSet, "FTC");
    case kIncr: return as(kMetaArithmetic, "Dv");
    case kDecr: return as(kMetaArithmetic, "DMv", 'D');
    case kDelete: return as(kMetaDelete, "");
    default: return request;
  }
}

Request MetaRequest(Command command, std::string_view key, std::string_view flags) {
  Request request{.command = command, .key = key, .meta = MetaFlags(flags)};
  constexpr std::string_view kUnspellable(" \n\0", 3);
  if (key.find_first_of(kUnspellable) != std::string_view::npos) request.meta.Add('b');
  return request;
}

Request DeleteRequest(std::string_view key, Source source) {
  Request request = MetaRequest(Command::kMetaDelete, key);
  request.source = source;
  if (!request.meta.Has('b') && source == Source::kClient) request.command = Command::kDelete;
  return request;
}

int32_t TtlForCopy(int64_t remaining_seconds, int64_t unix_now) {
  constexpr int64_t kLatest = std::numeric_limits<int32_t>::max();
  if (remaining_seconds == -1) return 0;
  // memcached reports an item that has just expired with a TTL that has wrapped round.
  if (remaining_seconds <= 0 || remaining_seconds > kLatest) return -1;
  if (remaining_seconds <= kMaxRelativeTtl) return static_cast<int32_t>(remaining_seconds);
  return static_cast<int32_t>(std::min(kLatest, unix_now + remaining_seconds));
}

}  // namespace carpool
