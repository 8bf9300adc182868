#include "protocol/reply_parser.h"

#include <algorithm>
#include <array>

#include "protocol/base64.h"
#include "protocol/line.h"
#include "protocol/tokens.h"

namespace carpool {
namespace {

struct Word {
  std::string_view text;
  ReplyKind kind;
  Status status = Status::kOk;
};

// The commonest come first.
constexpr auto kWords = std::to_array<Word>({
    {"VALUE", ReplyKind::kValue},
    {"END", ReplyKind::kEnd, Status::kMiss},
    {"STORED", ReplyKind::kStored},
    {"VA", ReplyKind::kMetaValue},
    {"HD", ReplyKind::kMetaDone},
    {"EN", ReplyKind::kMetaMiss, Status::kMiss},
    {"DELETED", ReplyKind::kDeleted},
    {"NOT_FOUND", ReplyKind::kNotFound, Status::kMiss},
    {"NOT_STORED", ReplyKind::kNotStored, Status::kNotStored},
    {"EXISTS", ReplyKind::kExists, Status::kExists},
    {"TOUCHED", ReplyKind::kTouched},
    {"NF", ReplyKind::kMetaNotFound, Status::kMiss},
    {"NS", ReplyKind::kMetaNotStored, Status::kNotStored},
    {"EX", ReplyKind::kMetaExists, Status::kExists},
    {"ME", ReplyKind::kMetaDebug},
    {"MN", ReplyKind::kMetaNoop},
    {"OK", ReplyKind::kOk},
    {"STAT", ReplyKind::kStat},
    {"VERSION", ReplyKind::kVersion},
    {"CLIENT_ERROR", ReplyKind::kRefusal, Status::kError},
    {"SERVER_ERROR", ReplyKind::kRefusal, Status::kError},
    {"ERROR", ReplyKind::kUnknownCommand, Status::kError},
});

bool ParseMetaFlag(std::string_view flag, Reply& reply) {
  Outcome& outcome = reply.outcome;
  outcome.meta.Add(flag[0]);
  const std::string_view token = flag.substr(1);
  switch (flag[0]) {
    case 'c': return ParseExact(token, outcome.cas);
    case 'f': return ParseExact(token, outcome.flags);
    case 'h': return ParseExact(token, outcome.hit_before);
    case 'l': return ParseExact(token, outcome.idle_seconds);
    case 's': return ParseExact(token, outcome.size);
    case 't': return ParseExact(token, outcome.ttl);
    case 'k': reply.key = token; return true;
    case 'O': reply.opaque = token; return true;
    default: return true;
  }
}

bool ParseMetaFlags(std::string_view flags, Reply& reply) {
  while (!flags.empty()) {
    if (!ParseMetaFlag(NextToken(flags), reply)) return false;
  }
  return true;
}

bool ParseArguments(std::string_view rest, Reply& reply) {
  using enum ReplyKind;
  Outcome& outcome = reply.outcome;
  switch (reply.kind) {
    case kValue:
      outcome.has_body = true;
      reply.key = NextToken(rest);
      return ParseExact(NextToken(rest), outcome.flags) &&
             ParseExact(NextToken(rest), reply.value_bytes) &&
             (rest.empty() || ParseExact(rest, outcome.cas));
    case kMetaValue:
      outcome.has_body = true;
      return ParseExact(NextToken(rest), reply.value_bytes) && ParseMetaFlags(rest, reply);
    case kMetaDone:
    case kMetaMiss:
    case kMetaNotFound:
    case kMetaNotStored:
    case kMetaExists: return ParseMetaFlags(rest, reply);
    case kMetaDebug:
    case kStat:
    case kVersion:
    case kRefusal:
    case kUnknownCommand: outcome.has_body = true; return true;
    default: return rest.empty();
  }
}

// The commonest line, spelt as memcached spells it, in one pass.
bool ParsePlainValue(std::string_view line, Reply& reply) {
  constexpr std::string_view kHead = "VALUE ";
  if (!line.starts_with(kHead)) return false;
  const size_t key_end = line.find(' ', kHead.size());
  if (key_end == std::string_view::npos || key_end == kHead.size()) return false;
  const char* at = line.begin() + key_end;
  const auto take = [&](auto& number) {
    if (at == line.end() || *at != ' ') return false;
    const auto [end, error] = std::from_chars(at + 1, line.end(), number);
    at = end;
    return error == std::errc();
  };
  // Field by field: clearing the whole takes a string instruction, which is slow to start.
  reply.kind = ReplyKind::kValue;
  reply.line = line;
  reply.key = {line.begin() + kHead.size(), line.begin() + key_end};
  reply.opaque = {};
  reply.outcome = {.has_body = true};
  return take(reply.outcome.flags) && take(reply.value_bytes) &&
         (at == line.end() || (take(reply.outcome.cas) && at == line.end()));
}

bool ParseLine(std::string_view line, Reply& reply) {
  if (ParsePlainValue(line, reply)) return true;
  reply = Reply{.line = line};
  const std::string_view first = NextToken(line);
  const auto* const word = std::ranges::find(kWords, first, &Word::text);
  if (word == kWords.end()) {
    reply.kind = ReplyKind::kNumber;
    reply.outcome.has_body = true;
    uint64_t number = 0;
    return ParseExact(first, number) && line.empty();
  }
  reply.kind = word->kind;
  reply.outcome.status = word->status;
  return ParseArguments(line, reply);
}

bool KindAnswers(ReplyKind kind, Command command) {
  using enum Command;
  const bool text_store = IsStore(command) && command != kMetaSet;
  const bool meta_change = command >= kMetaSet && command <= kMetaArithmetic;
  switch (kind) {
    case ReplyKind::kStored:
    case ReplyKind::kNotStored: return text_store;
    case ReplyKind::kExists: return command == kCas;
    case ReplyKind::kNotFound: return command >= kCas && command <= kDelete;
    case ReplyKind::kDeleted: return command == kDelete;
    case ReplyKind::kTouched: return command == kTouch;
    case ReplyKind::kNumber: return command == kIncr || command == kDecr;
    case ReplyKind::kOk: return command == kFlushAll || command == kVerbosity;
    case ReplyKind::kVersion: return command == kVersion;
    case ReplyKind::kMetaValue: return command == kMetaGet || command == kMetaArithmetic;
    case ReplyKind::kMetaDone: return command == kMetaGet || meta_change;
    case ReplyKind::kMetaMiss: return command == kMetaGet || command == kMetaDebug;
    case ReplyKind::kMetaNotFound:
    case ReplyKind::kMetaNotStored:
    case ReplyKind::kMetaExists: return meta_change;
    case ReplyKind::kMetaDebug: return command == kMetaDebug;
    case ReplyKind::kMetaNoop: return command == kMetaNoop;
    case ReplyKind::kRefusal: return true;
    // After ERROR nobody knows how the server read the bytes that followed.
    default: return false;
  }
}

}  // namespace

bool Answers(const Reply& reply, const Request& request) {
  if (!KindAnswers(reply.kind, request.command)) return false;
  if (!reply.outcome.meta.Has('k')) return true;
  if (!reply.outcome.meta.Has('b')) return reply.key == request.key;
  Line encoded;
  EncodeBase64(request.key, encoded);
  return reply.key == encoded.view();
}

ReplyParser::Event ReplyParser::Next(std::string_view& input) {
  if (input.empty()) return Event::kNeedMore;
  if (block_.open()) {
    data_ = block_.Take(input);
    if (block_.open()) return Event::kData;
    return block_.well_ended() ? Event::kLastData : Event::kMalformed;
  }
  const size_t end = input.substr(0, kMaxLineBytes).find('\n');
  if (end == std::string_view::npos) {
    return input.size() < kMaxLineBytes ? Event::kNeedMore : Event::kMalformed;
  }
  const std::string_view line = input.substr(0, end);
  input.remove_prefix(end + 1);
  if (!line.ends_with('\r') || !ParseLine(line.substr(0, end - 1), reply_)) {
    return Event::kMalformed;
  }
  if (reply_.has_data()) block_.Expect(reply_.value_bytes);
  return Event::kReply;
}

}  // namespace carpool
