#include "protocol/binary_reply.h"

#include <algorithm>
#include <array>

#include "protocol/tokens.h"

namespace carpool {
namespace {

struct ValueFault {
  uint16_t status;
  std::string_view message;  // if empty, the text error's own
};

constexpr ValueFault kKeyNotFound{0x01, "Not found"};
constexpr ValueFault kKeyExists{0x02, "Data exists for key."};
constexpr ValueFault kItemTooLarge{0x03, "Too large."};
constexpr ValueFault kItemNotStored{0x05, "Not stored."};
constexpr ValueFault kTemporaryFailure{0x86, ""};
constexpr size_t kMaxMessageBytes = 200;

struct KnownError {
  std::string_view start;
  ValueFault problem;
};

// The first that fits counts.
constexpr auto kKnownErrors = std::to_array<KnownError>({
    {"SERVER_ERROR object too large", kItemTooLarge},
    {"SERVER_ERROR value larger", kItemTooLarge},
    {"SERVER_ERROR out of memory", {0x82, ""}},
    {"SERVER_ERROR Out of memory", {0x82, ""}},
    {"CLIENT_ERROR cannot increment", {0x06, "Non-numeric server-side value for incr or decr"}},
    {"CLIENT_ERROR flush_all not allowed", {0x20, "Auth failure."}},
    {"CLIENT_ERROR", {0x04, "Invalid arguments"}},
    {"ERROR", {0x81, "Unknown command"}},
});

struct ReplyHeader {
  uint16_t status = 0;
  size_t extras_bytes = 0;
  size_t key_bytes = 0;
  size_t value_bytes = 0;
  uint64_t cas = 0;
};

template <std::unsigned_integral Number>
void WriteBigEndian(Number number, Line& line) {
  std::array<char, sizeof(Number)> bytes;
  for (size_t i = 0; i < bytes.size(); ++i) {
    bytes[i] = static_cast<char>(number >> (8 * (bytes.size() - 1 - i)));
  }
  line << std::string_view(bytes.data(), bytes.size());
}

void WriteReplyHeader(const BinaryHeader& asked, const ReplyHeader& reply, Line& line) {
  line << '\x81' << static_cast<char>(asked.opcode());
  WriteBigEndian<uint16_t>(reply.key_bytes, line);
  line << static_cast<char>(reply.extras_bytes) << '\0';
  WriteBigEndian(reply.status, line);
  WriteBigEndian<uint32_t>(reply.extras_bytes + reply.key_bytes + reply.value_bytes, line);
  line << asked.opaque();
  WriteBigEndian(reply.cas, line);
}

void Complain(const BinaryHeader& asked, const ValueFault& problem, Line& line) {
  WriteReplyHeader(asked, {.status = problem.status, .value_bytes = problem.message.size()}, line);
  line << problem.message;
}

ValueFault ComplaintOf(const BinaryVerb& verb, Status status) {
  if (status == Status::kExists) return kKeyExists;
  if (verb.command == Command::kAppend || verb.command == Command::kPrepend) return kItemNotStored;
  if (status == Status::kMiss || verb.command == Command::kReplace) return kKeyNotFound;
  return verb.command == Command::kAdd ? kKeyExists : kItemNotStored;
}

// For a get, a gat or a touch.
bool WriteItem(const BinaryHeader& asked, std::string_view key, const Outcome& outcome,
               size_t body_bytes, Line& line) {
  const BinaryVerb& verb = asked.verb();
  if (!verb.echoes_key) key = "";
  if (outcome.status == Status::kOk) {
    WriteReplyHeader(asked,
                     {.extras_bytes = sizeof(outcome.flags),
                      .key_bytes = key.size(),
                      .value_bytes = verb.retrieves() ? body_bytes : 0,
                      .cas = outcome.cas},
                     line);
    WriteBigEndian(outcome.flags, line);
    line << key;
    return verb.retrieves();
  }
  if (verb.quiet) return false;
  if (verb.echoes_key) {
    WriteReplyHeader(asked, {.status = kKeyNotFound.status, .key_bytes = key.size()}, line);
    line << key;
  } else {
    Complain(asked, kKeyNotFound, line);
  }
  return false;
}

}  // namespace

bool WriteBinaryReply(const BinaryHeader& asked, std::string_view key, const Outcome& outcome,
                      size_t body_bytes, Line& line) {
  const BinaryVerb& verb = asked.verb();
  if (verb.retrieves() || verb.command == Command::kTouch) {
    return WriteItem(asked, key, outcome, body_bytes, line);
  }
  if (outcome.status != Status::kOk) {
    Complain(asked, ComplaintOf(verb, outcome.status), line);
  } else if (!verb.quiet) {
    WriteReplyHeader(asked, {.cas = verb.command == Command::kDelete ? 0 : outcome.cas}, line);
  }
  return false;
}

void WriteBinaryCount(const BinaryHeader& asked, const Outcome& outcome, std::string_view digits,
                      Line& line) {
  uint64_t count = 0;
  if (!ParseExact(NextToken(digits), count)) {
    return WriteBinaryError(asked, "SERVER_ERROR the server's answer is no number", line);
  }
  if (asked.verb().quiet) return;
  WriteReplyHeader(asked, {.value_bytes = sizeof(count), .cas = outcome.cas}, line);
  WriteBigEndian(count, line);
}

void WriteBinaryError(const BinaryHeader& asked, std::string_view error, Line& line) {
  const auto* const known = std::ranges::find_if(
      kKnownErrors, [&](const KnownError& entry) { return error.starts_with(entry.start); });
  ValueFault problem = known == kKnownErrors.end() ? kTemporaryFailure : known->problem;
  if (problem.message.empty()) {
    NextToken(error);
    problem.message = error.substr(0, kMaxMessageBytes);
  }
  Complain(asked, problem, line);
}

void WriteBinaryHead(const BinaryHeader& asked, size_t key_bytes, size_t value_bytes, Line& line) {
  WriteReplyHeader(asked, {.key_bytes = key_bytes, .value_bytes = value_bytes}, line);
}

}  // namespace carpool
