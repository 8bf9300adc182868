#include "proxy/client/binary_reader.h"

#include <string>

namespace carpool {
namespace {

// Stands in for a key that is too long for base64. It keeps the key's start, which routes go by,
// and its NUL keeps it apart from every key that the text protocol can spell.
std::string Alias(std::string_view key) {
  constexpr size_t kKeptBytes = BinaryParser::kMaxEncodedKeyBytes - 1 - 2 * sizeof(uint64_t);
  std::string alias(key.substr(0, kKeptBytes));
  alias += '\0';
  for (const uint64_t digest : {Hash(key), Hash(key.substr(kKeptBytes))}) {
    for (int shift = 0; shift < 64; shift += 8) alias += static_cast<char>(digest >> shift);
  }
  return alias;
}

}  // namespace

BinaryReader::BinaryReader(ClientContext& context, Pipeline& pipeline)
    : RequestReader(context, pipeline), parser_(reactor_.config->max_value_bytes) {}

ReadStatus BinaryReader::Read(std::string_view& input, Block* block) {
  // A value that has begun is read to its end: its operation has been admitted.
  while (store_ != nullptr || pipeline_.HasRoom()) {
    if (pipeline_.closed() && !inside_request()) break;
    const BinaryParser::Event event = parser_.Next(input);
    if (event == BinaryParser::Event::kNeedMore) return ReadStatus::kNeedMore;
    if (!Handle(event, block)) return ReadStatus::kQuit;
  }
  return ReadStatus::kNoRoom;
}

bool BinaryReader::Handle(BinaryParser::Event event, Block* block) {
  using enum BinaryParser::Event;
  const Request& request = parser_.request();
  if (event == kData) {
    store_->data.Append({parser_.text(), block});
    if (!parser_.inside_data()) pipeline_.Submit(std::move(store_));
    return true;
  }
  if (event == kClose) return false;

  if (!inside_run_) BeginRequest();
  inside_run_ = request.quiet && BinaryHeader(request.opaque).verb().retrieves();
  if (event == kRequest) return OnRequest(request);
  if (event == kTooLarge) {
    OnTooLarge(request);
  } else {
    SubmitReply(parser_.text(), request.opaque);
  }
  return event != kInvalid;
}

bool BinaryReader::OnRequest(const Request& request) {
  switch (request.command) {
    case Command::kQuit:
    case Command::kMetaNoop:
    case Command::kVersion: SubmitReply("", request.opaque); break;
    case Command::kStats: pipeline_.SubmitAnswered(Make(request)); break;
    default:
      if (parser_.inside_data()) {
        store_ = MakeKeyed(request);
      } else if (request.command == Command::kFlushAll && !reactor_.config->allow_flush) {
        SubmitReply(kFlushRefusal, request.opaque);
      } else {
        pipeline_.Submit(MakeKeyed(request));
      }
  }
  return request.command != Command::kQuit;
}

// Like memcached, it does not let the old value outlive a set that it refuses.
void BinaryReader::OnTooLarge(const Request& request) {
  if (BinaryHeader(request.opaque).verb().command != Command::kSet) {
    return SubmitReply(parser_.text(), request.opaque);
  }
  OperationPtr removal = MakeKeyed({.command = Command::kMetaDelete,
                                    .key = request.key,
                                    .meta = MetaFlags(request.meta.Has('b') ? "b" : ""),
                                    .opaque = request.opaque});
  removal->entry.reply = parser_.text();
  pipeline_.Submit(std::move(removal));
}

OperationPtr BinaryReader::MakeKeyed(const Request& request) {
  if (!request.meta.Has('b') || request.key.size() <= BinaryParser::kMaxEncodedKeyBytes) {
    return Make(request);
  }
  const std::string alias = Alias(request.key);
  Request aliased = request;
  aliased.key = alias;
  OperationPtr operation = Make(aliased);
  // A get has no data of its own, so the key that its reply must name can travel there.
  if (BinaryHeader(request.opaque).verb().echoes_key) operation->data.Append(request.key);
  return operation;
}

}  // namespace carpool
