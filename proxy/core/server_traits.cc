#include "proxy/core/server_traits.h"

namespace carpool {

Request DeleteFor(const ServerTraits& traits, std::string_view key, Source source) {
  Request request = DeleteRequest(key, traits.has_flag_p ? source : Source::kClient);
  if (traits.has_meta) return request;
  if (request.meta.Has('b')) return {.command = Command::kDelete, .key = "carpool:probe"};
  // twemproxy has no spelling of this delete that all of its servers would answer.
  if (key == "noreply") return {.command = Command::kTouch, .key = key, .ttl = kLongAgo};
  return request;
}

}  // namespace carpool
