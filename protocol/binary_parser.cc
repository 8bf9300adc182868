#include "protocol/binary_parser.h"

#include <algorithm>
#include <limits>

namespace carpool {
namespace {

// As the expiry of an incr or decr: do not create the counter.
constexpr uint32_t kNoVivify = 0xffffffff;

bool HasShapeOf(Command command, const BinaryHeader& header, size_t value_bytes) {
  if (value_bytes > 0 && !IsStore(command)) return false;
  const size_t extras = header.extras_bytes();
  const bool keyed = header.key_bytes() > 0;
  using enum Command;
  switch (command) {
    case kGet:
    case kDelete:
    case kAppend:
    case kPrepend: return keyed && extras == 0;
    case kGat:
    case kTouch: return keyed && extras == 4;
    case kSet:
    case kAdd:
    case kReplace: return keyed && extras == 8;
    case kIncr:
    case kDecr: return keyed && extras == 20;
    case kFlushAll: return !keyed && (extras == 0 || extras == 4);
    case kStats: return extras == 0;
    default: return !keyed && extras == 0;
  }
}

// A binary expiry has no sign, and a text one that is negative would expire the item at once.
int32_t ReadExpiry(std::string_view extras, size_t offset) {
  return static_cast<int32_t>(std::min<uint32_t>(ReadBigEndian<uint32_t>(extras, offset),
                                                 std::numeric_limits<int32_t>::max()));
}

bool NeedsBase64(std::string_view key) {
  return std::ranges::any_of(
      key, [](char byte) { return byte == ' ' || byte == '\n' || byte == '\r' || byte == '\0'; });
}

void MakeMeta(Request& request, std::string_view more_flags) {
  request = AsMeta(request);
  for (const char letter : more_flags) request.meta.Add(letter);
}

void TranslateStore(std::string_view extras, Request& request) {
  if (!extras.empty()) {
    request.flags = ReadBigEndian<uint32_t>(extras, 0);
    request.ttl = ReadExpiry(extras, 4);
    // With a cas value, memcached makes no difference between set, add and replace.
    if (request.cas != 0) request.command = Command::kSet;
  }
  MakeMeta(request, request.cas == 0 ? "c" : "cC");
}

void TranslateCount(std::string_view extras, Request& request) {
  request.delta = ReadBigEndian<uint64_t>(extras, 0);
  MakeMeta(request, request.cas == 0 ? "c" : "cC");
  if (ReadBigEndian<uint32_t>(extras, 16) == kNoVivify) return;
  request.initial = ReadBigEndian<uint64_t>(extras, 8);
  request.vivify_ttl = ReadExpiry(extras, 16);
  MakeMeta(request, "NJ");
}

// Nothing in a get says whether its client will use the cas value, so each one fetches it.
void Translate(const BinaryHeader& header, std::string_view extras, Request& request) {
  if (extras.size() == 4) request.ttl = ReadExpiry(extras, 0);
  using enum Command;
  switch (request.command) {
    case kGet: request.command = kGets; break;
    case kGat: request.command = kGats; break;
    case kTouch: MakeMeta(request, "fc"); break;
    case kSet:
    case kAdd:
    case kReplace:
    case kAppend:
    case kPrepend:
      request.cas = header.cas();
      TranslateStore(extras, request);
      break;
    case kIncr:
    case kDecr:
      request.cas = header.cas();
      TranslateCount(extras, request);
      break;
    case kDelete:
      request.cas = header.cas();
      if (request.cas != 0) MakeMeta(request, "C");
      break;
    default: return;
  }
  if (NeedsBase64(request.key)) MakeMeta(request, "b");
}

}  // namespace

BinaryParser::Event BinaryParser::Next(std::string_view& input) {
  if (inside_data()) {
    text_ = input.substr(0, data_bytes_);
    input.remove_prefix(text_.size());
    data_bytes_ -= text_.size();
    if (!skipping_data_ && !text_.empty()) return Event::kData;
  }
  return input.size() < BinaryHeader::kBytes ? Event::kNeedMore : ParseFrame(input);
}

BinaryParser::Event BinaryParser::ParseFrame(std::string_view& input) {
  constexpr std::string_view kUnknownCommand = "ERROR";
  constexpr std::string_view kInvalidArguments = "CLIENT_ERROR invalid arguments";
  if (input.front() != BinaryHeader::kMagic) return Event::kClose;
  const BinaryHeader header(input);
  const size_t argument_bytes = header.extras_bytes() + header.key_bytes();
  if (argument_bytes > header.body_bytes()) return Refuse(Event::kInvalid, header, kUnknownCommand);
  const size_t value_bytes = header.body_bytes() - argument_bytes;
  const std::optional<Command> command = header.verb().command;
  if (header.key_bytes() > kMaxKeyBytes ||
      (command && !HasShapeOf(*command, header, value_bytes))) {
    return Refuse(Event::kInvalid, header, kInvalidArguments);
  }
  if (input.size() < BinaryHeader::kBytes + argument_bytes) return Event::kNeedMore;

  const std::string_view arguments = input.substr(BinaryHeader::kBytes, argument_bytes);
  input.remove_prefix(BinaryHeader::kBytes + argument_bytes);
  data_bytes_ = value_bytes;
  skipping_data_ = !command || value_bytes > max_value_bytes_;
  if (!command) return Refuse(Event::kUnknown, header, kUnknownCommand);

  request_ = {.command = *command,
              .quiet = header.verb().quiet,
              .value_bytes = static_cast<uint32_t>(value_bytes),
              .key = arguments.substr(header.extras_bytes()),
              .opaque = header.bytes()};
  Translate(header, arguments.substr(0, header.extras_bytes()), request_);
  if (!skipping_data_) return Event::kRequest;
  text_ = "SERVER_ERROR object too large for cache";
  return Event::kTooLarge;
}

BinaryParser::Event BinaryParser::Refuse(Event event, const BinaryHeader& header,
                                         std::string_view error) {
  request_ = {.opaque = header.bytes()};
  text_ = error;
  return event;
}

}  // namespace carpool
