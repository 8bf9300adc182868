#include "protocol/request_parser.h"

#include <algorithm>
#include <utility>

#include "protocol/meta_parser.h"
#include "protocol/tokens.h"

namespace carpool {
namespace {

using Event = RequestParser::Event;

constexpr std::string_view kUnknown = "ERROR";
constexpr std::string_view kBadTtl = "CLIENT_ERROR invalid exptime argument";

// memcached gives up on an unfinished line at this length, and on any line that outgrows its
// read buffer.
constexpr size_t kMaxUnfinishedLineBytes = 2048;
constexpr size_t kMaxLineBytes = 16384;
// More than any command takes, so that a longer list is refused for its length.
constexpr size_t kMaxArguments = 22;

bool StartsRetrieval(std::string_view line) {
  line = line.substr(0, 111);
  const std::string_view name = NextToken(line);
  return name == "get" || name == "gets" || name == "gat" || name == "gats" || name == "lease-get";
}

bool TooLong(std::string_view line, size_t limit) {
  return line.size() > limit &&
         (line.size() > RequestParser::kMaxRetrievalLineBytes || !StartsRetrieval(line));
}

// A web page can make a browser post commands; its request line gives it away. memcached does not
// look for that after a word that starts like one of its common commands.
bool IsHttp(std::string_view name, std::string_view rest) {
  if (name.size() < 2 || name.find_first_of("acdgist") == 0) return false;
  if (name.size() == 2 && name[0] == 'm') return false;
  std::string_view last = name;
  while (!rest.empty()) last = NextToken(rest);
  return last.starts_with("HTTP/");
}

bool EndsInNoreply(std::span<const std::string_view> arguments) {
  return !arguments.empty() && arguments.back() == "noreply";
}

}  // namespace

Event RequestParser::Next(std::string_view& input) {
  if (closing_) return Event::kClose;
  if (data_.open()) {
    if (input.empty()) return Event::kNeedMore;
    if (!skipping_data_) return ReadData(input);
    data_.Take(input);
  }
  const size_t end = input.find('\n', scanned_bytes_);
  if (end == std::string_view::npos) {
    scanned_bytes_ = input.size();
    return TooLong(input, kMaxUnfinishedLineBytes) ? Event::kClose : Event::kNeedMore;
  }
  scanned_bytes_ = 0;
  std::string_view line = input.substr(0, end);
  input.remove_prefix(end + 1);
  if (TooLong(line, kMaxLineBytes)) return Event::kClose;
  if (line.ends_with('\r')) line.remove_suffix(1);
  // memcached treats a line as a C string.
  return ParseLine(line.substr(0, line.find('\0')));
}

Event RequestParser::ReadData(std::string_view& input) {
  text_ = data_.Take(input);
  if (data_.open()) return Event::kData;
  if (data_.well_ended()) return Event::kLastData;
  text_ = "CLIENT_ERROR bad data chunk";
  return Event::kBadData;
}

Event RequestParser::ParseLine(std::string_view line) {
  request_ = Request();
  const std::string_view name = NextToken(line);
  const auto* const known = std::ranges::find(kCommandNames, name);
  if (known == kCommandNames.end()) {
    // Tools that list keys read on until END, whatever else they are told.
    closing_ =
        name == "lru_crawler" && (line.starts_with("metadump") || line.starts_with("mgdump"));
    if (closing_) return Refuse("ERROR a proxy has no keys to list; ask each server");
    return IsHttp(name, line) ? Event::kClose : Refuse(kUnknown);
  }
  request_.command = static_cast<Command>(known - kCommandNames.begin());
  if (IsRetrieval(request_.command)) return ParseRetrieval(line);

  std::array<std::string_view, kMaxArguments> words;
  size_t count = 0;
  while (!line.empty() && count < words.size()) words[count++] = NextToken(line);
  const Arguments arguments(words.data(), count);

  if (IsMeta(request_.command)) return ParseMeta(arguments);
  if (IsStore(request_.command)) return ParseStore(arguments);
  return request_.command <= Command::kDelete ? ParseKeyed(arguments) : ParseUnkeyed(arguments);
}

Event RequestParser::ParseRetrieval(std::string_view arguments) {
  if (arguments.empty()) return Refuse(kUnknown);
  const bool touches = request_.command == Command::kGat || request_.command == Command::kGats;
  if (touches && !ParseLenient(NextToken(arguments), request_.ttl)) {
    return Refuse(kBadTtl);
  }
  request_.key = arguments;
  while (arguments.size() > kMaxKeyBytes) {
    if (NextToken(arguments).size() > kMaxKeyBytes) return Refuse(kBadFormat);
  }
  return Event::kRequest;
}

Event RequestParser::ParseStore(Arguments arguments) {
  const bool with_cas = request_.command == Command::kCas;
  const bool with_lease = request_.command == Command::kLeaseSet;
  const size_t needed = with_cas || with_lease ? 5 : 4;
  if (arguments.size() != needed && arguments.size() != needed + 1) return Refuse(kUnknown);
  request_.quiet = EndsInNoreply(arguments);
  request_.key = arguments[0];
  const Arguments numbers = arguments.subspan(with_lease ? 2 : 1);
  const bool valid =
      request_.key.size() <= kMaxKeyBytes && ParseLenient(numbers[0], request_.flags) &&
      ParseLenient(numbers[1], request_.ttl) && ParseValueBytes(numbers[2], request_.value_bytes) &&
      (needed == 4 || ParseLenient(arguments[with_cas ? 4 : 1], request_.cas));
  return valid ? ExpectData() : Refuse(kBadFormat);
}

// incr, decr, touch and delete.
Event RequestParser::ParseKeyed(Arguments arguments) {
  const bool is_delete = request_.command == Command::kDelete;
  if (arguments.size() < (is_delete ? 1 : 2) || arguments.size() > 3) return Refuse(kUnknown);
  request_.key = arguments[0];
  arguments = arguments.subspan(1);
  request_.quiet = EndsInNoreply(arguments);

  if (is_delete) {
    // Old clients send a hold time, which must be zero.
    const size_t holds = arguments.size() - (request_.quiet ? 1 : 0);
    if (holds > 1 || (holds == 1 && arguments[0] != "0")) {
      return Refuse("CLIENT_ERROR bad command line format.  Usage: delete <key> [noreply]");
    }
  }
  if (request_.key.size() > kMaxKeyBytes) return Refuse(kBadFormat);
  if (request_.command == Command::kTouch) {
    if (!ParseLenient(arguments[0], request_.ttl)) return Refuse(kBadTtl);
  } else if (!is_delete && !ParseLenient(arguments[0], request_.delta)) {
    return Refuse("CLIENT_ERROR invalid numeric delta argument");
  }
  return Event::kRequest;
}

Event RequestParser::ParseUnkeyed(Arguments arguments) {
  if (request_.command == Command::kFlushAll) {
    if (arguments.size() > 2) return Refuse(kUnknown);
    request_.quiet = EndsInNoreply(arguments);
    const bool has_delay = arguments.size() > (request_.quiet ? 1 : 0);
    if (has_delay && !ParseLenient(arguments[0], request_.ttl)) return Refuse(kBadTtl);
  } else if (request_.command == Command::kVerbosity) {
    if (arguments.empty() || arguments.size() > 2) return Refuse(kUnknown);
    request_.quiet = EndsInNoreply(arguments);
    if (!ParseLenient(arguments[0], request_.flags)) return Refuse(kBadFormat);
  } else if (request_.command == Command::kStats && !arguments.empty()) {
    if (arguments[0].size() > kMaxKeyBytes) return Refuse(kUnknown);
    request_.key = arguments[0];
  }
  return Event::kRequest;
}

Event RequestParser::ParseMeta(Arguments arguments) {
  const MetaVerdict verdict = ParseMetaArguments(arguments, decoded_key_, request_);
  if (verdict.error.empty()) return IsStore(request_.command) ? ExpectData() : Event::kRequest;
  request_.quiet = false;
  if (verdict.skips_data) {
    data_.Expect(request_.value_bytes);
    skipping_data_ = true;
  }
  return Refuse(verdict.error);
}

Event RequestParser::ExpectData() {
  data_.Expect(request_.value_bytes);
  skipping_data_ = request_.value_bytes > max_value_bytes_;
  if (!skipping_data_) return Event::kRequest;
  text_ = "SERVER_ERROR object too large for cache";
  return Event::kTooLarge;
}

Event RequestParser::Refuse(std::string_view error) {
  text_ = error;
  return Event::kError;
}

}  // namespace carpool
