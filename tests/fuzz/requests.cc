// The targets for what clients send: `requests` in text and meta, and `binary` frames.
#include <cctype>
#include <cerrno>
#include <cstdlib>

#include "protocol/binary_parser.h"
#include "protocol/binary_reply.h"
#include "protocol/reply_parser.h"
#include "protocol/reply_writer.h"
#include "protocol/request_parser.h"
#include "protocol/tokens.h"
#include "proxy/runtime/check.h"
#include "tests/fuzz/target.h"
#include "tests/fuzz/upstream_rules.h"

namespace carpool::fuzz {
namespace {

using std::string_literals::operator""s;

constexpr size_t kValueLimit = 100;

// memcached reads numbers with the C library, so that is the oracle.
void CheckNumber(std::string_view word) {
  const std::string text(word);
  char* end = nullptr;
  const auto was_read = [&] {
    return errno == 0 && end != text.c_str() && (*end == 0 || std::isspace(*end & 0xff) != 0);
  };
  if (text.find('\0') != std::string::npos) return;

  errno = 0;
  const auto expected_ttl = static_cast<int32_t>(std::strtoll(text.c_str(), &end, 10));
  int32_t ttl = 0;
  Check(ParseLenient(word, ttl) ? was_read() && ttl == expected_ttl : !was_read());

  errno = 0;
  const uint64_t expected_cas = std::strtoull(text.c_str(), &end, 10);
  const bool negative = text.find('-') != std::string::npos;
  const bool valid = was_read() && (!negative || expected_cas <= INT64_MAX);
  uint64_t cas = 0;
  Check(ParseLenient(word, cas) ? valid && cas == expected_cas : !valid);
}

// The client can read its answer, and finds its own key and token there.
void CheckMetaAnswer(const Request& request) {
  Line line;
  WriteReply(request,
             {.status = request.command == Command::kMetaGet ? Status::kOk : Status::kMiss}, 0,
             line);
  ReplyParser parser;
  std::string_view input = line.view();
  Check(parser.Next(input) == ReplyParser::Event::kReply && input.empty());
  Check(Answers(parser.reply(), request) && parser.reply().opaque == request.opaque);
  Check(parser.reply().outcome.meta.Has('k') == request.meta.Has('k'));
}

void CheckTextRequest(Request request) {
  if (IsRetrieval(request.command)) {
    for (std::string_view keys = request.key; !keys.empty();) {
      request.key = NextToken(keys);
      CheckUpstreamLine(request);
      CheckUpstreamLine(AsMeta(request));
    }
    return;
  }
  CheckUpstreamLine(request);
  if (request.command >= Command::kMetaNoop) return;
  CheckUpstreamLine(AsMeta(request));
  CheckUpstreamLine(DeleteRequest(request.key));
  if (IsMeta(request.command)) CheckMetaAnswer(request);
}

// The events, with each value in one piece.
struct TextEvents {
  bool Take(std::string_view& input) {
    using enum RequestParser::Event;
    while (true) {
      const size_t offered = input.size();
      const RequestParser::Event event = parser.Next(input);
      if (event == kNeedMore) break;
      if (event == kClose) {
        gave_up_on_long_line = input.size() == offered && offered > 2048;
        if (!gave_up_on_long_line) text += "<close>";
        return false;
      }
      Check(input.size() < offered);
      Note(event);
    }
    Check(input.find('\n') == std::string_view::npos);
    return true;
  }

  void Note(RequestParser::Event event) {
    using enum RequestParser::Event;
    const Request& request = parser.request();
    if (event == kData || event == kLastData) value += parser.text();
    if (event == kData) return;
    if (event == kRequest || event == kTooLarge) {
      Check((event == kTooLarge) == (request.value_bytes > kValueLimit));
      if (checks_requests) CheckTextRequest(request);
      text += Describe(request);
    } else if (event == kLastData) {
      Check(value.size() == request.value_bytes);
      text += value;
    } else {
      Check(parser.text() == "ERROR" || parser.text().starts_with("CLIENT_ERROR "));
      text.append(parser.text()).append(request.quiet ? " quiet" : "");
    }
    text += '|';
    value.clear();
  }

  bool checks_requests = false;
  RequestParser parser{kValueLimit};
  std::string text;
  std::string value;
  bool gave_up_on_long_line = false;
};

void FuzzRequests(std::string_view input) {
  TextEvents whole{.checks_requests = true};
  TextEvents cut;
  Offer({input}, [&](std::string_view& bytes) { return whole.Take(bytes); });
  Offer(Cut(input), [&](std::string_view& bytes) { return cut.Take(bytes); });
  // As with memcached, a long line passes only if it arrives at once.
  Check(cut.gave_up_on_long_line ? whole.text.starts_with(cut.text) : whole.text == cut.text);
  for (int i = 0; i < 8 && !input.empty(); ++i) CheckNumber(NextToken(input));
}

// A reply is one frame that answers `asked`, with `more_bytes` to follow, or nothing if quiet.
void CheckReplyFrame(const BinaryHeader& asked, const Line& line, size_t more_bytes) {
  if (line.view().empty()) return Check(asked.verb().quiet && more_bytes == 0);
  const BinaryHeader reply(line.view());
  Check(line.view()[0] == '\x81' && reply.opcode() == asked.opcode());
  Check(reply.opaque() == asked.opaque());
  Check(BinaryHeader::kBytes + reply.body_bytes() == line.view().size() + more_bytes);
  Check(reply.extras_bytes() + reply.key_bytes() <= reply.body_bytes());
}

void CheckBinaryRequest(Request request, std::string_view frame) {
  const BinaryHeader asked(frame);
  Check(IsBinary(request) && request.opaque == asked.bytes());
  Check(request.key ==
        frame.substr(BinaryHeader::kBytes + asked.extras_bytes(), asked.key_bytes()));
  for (const Status status : {Status::kOk, Status::kMiss, Status::kNotStored, Status::kExists}) {
    Line line;
    const bool with_value = WriteBinaryReply(asked, request.key, {.status = status}, 7, line);
    CheckReplyFrame(asked, line, with_value ? 7 : 0);
  }
  if (request.command == Command::kStats) return;
  // The reader gives a longer key an alias.
  if (request.meta.Has('b')) request.key = request.key.substr(0, BinaryParser::kMaxEncodedKeyBytes);
  CheckUpstreamLine(request);
}

// The events, each of which must start where the lengths in the headers say that a frame does.
std::string BinaryStory(std::string_view frames, const Pieces& pieces) {
  using enum BinaryParser::Event;
  BinaryParser parser(kValueLimit);
  std::string story;
  std::string_view value;
  Offer(pieces, [&](std::string_view& input) {
    for (auto event = parser.Next(input); event != kNeedMore; event = parser.Next(input)) {
      if (event == kData) {
        Check(value.starts_with(parser.text()));
        value.remove_prefix(parser.text().size());
        continue;
      }
      Check(value.empty() && (event == kClose) == (frames[0] != BinaryHeader::kMagic));
      story += static_cast<char>(event);
      if (event == kClose) return false;
      const BinaryHeader asked(frames);
      Check(parser.request().opaque == asked.bytes());
      story += Describe(parser.request());
      const std::string_view frame = frames.substr(0, BinaryHeader::kBytes + asked.body_bytes());
      frames.remove_prefix(frame.size());
      if (event == kRequest) {
        if (pieces.size() == 1) CheckBinaryRequest(parser.request(), frame);
        value = frame.substr(BinaryHeader::kBytes + asked.extras_bytes() + asked.key_bytes());
        Check(parser.request().value_bytes <= kValueLimit);
        continue;
      }
      Line line;
      WriteBinaryError(asked, parser.text(), line);
      CheckReplyFrame(asked, line, 0);
      if (event == kInvalid) return false;
    }
    Check(input.size() < BinaryHeader::kBytes + 255 + kMaxKeyBytes);
    return true;
  });
  Check(value.empty());
  return story;
}

void FuzzBinary(std::string_view input) {
  Check(BinaryStory(input, {input}) == BinaryStory(input, Cut(input)));
}

std::string SeedFrame(char opcode, char extras_bytes, const std::string& key,
                      const std::string& value = "", char cas = 0) {
  const std::string body = std::string(extras_bytes, '\1') + key + value;
  std::string header(BinaryHeader::kBytes, '\0');
  header[0] = BinaryHeader::kMagic;
  header[1] = opcode;
  header[3] = static_cast<char>(key.size());
  header[4] = extras_bytes;
  header[10] = static_cast<char>(body.size() >> 8);
  header[11] = static_cast<char>(body.size());
  header[23] = cas;
  return header + body;
}

const bool kRequestsTarget = Register(
    "requests",
    {FuzzRequests,
     {"get a b\r\n  gets c\ngat 5 d e\r\ngats -1 f\r\nlease-get g\r\n",
      "set k 1 2 7\r\nget a\r\n\r\ncas k 0 0 0 9 noreply\r\n\r\nadd k 0 0 1\r\nabc\r\n",
      "replace k 0 0 1\r\na\r\nappend k 0 0 0\r\n\r\nprepend k 0 0 101\r\n",
      "lease-set k 5 0 0 1\r\na\r\nincr k +1\r\ndecr k 2 noreply\r\ntouch k 3\r\ndelete k 0\r\n",
      "flush_all 4 noreply\r\nverbosity 1\r\nstats items\r\nversion\r\nquit\r\nGET / HTTP/1.1\r\n",
      "mg k b c f h k l q s t u v Oab N1 R4 T3\r\nmg YWJj c f h k l s t u v x C1 E2 N1 R4 T3 b\r\n",
      "ms YSBi 2 b c k F1 ME I C3 T-1\r\nhi\r\nms k 2 ~\r\nmn\r\nmn\r\n",
      "md k I C7 T1 Pbroadcast Lx\r\nma k N0 J5 D18446744073709551615 M- t v\r\nme YQ== b\r\n",
      "mg YSBi b k N1\r\nmg YQ0KRU4= b k\r\nme YQ0KRU4= b\r\n",
      "delete " + std::string(250, 'k') + "\r\nmg " + std::string(248, 'I') + " b\r\n",
      "mn" + std::string(2100, ' ') + "\r\n9223372036854775808 -9223372036854775808 \t1\t"}});

const bool kBinaryTarget = Register(
    "binary",
    {FuzzBinary,
     {SeedFrame(0x0d, 0, "a") + SeedFrame(0x00, 0, "a b") + SeedFrame(0x0a, 0, ""),
      SeedFrame(0x01, 8, "k", "value") + SeedFrame(0x12, 8, "k\0"s, "", 7),
      SeedFrame(0x0e, 0, "k", "v", 7) + SeedFrame(0x03, 8, "k", std::string(101, 'v')),
      SeedFrame(0x05, 20, "k") + SeedFrame(0x16, 20, "k", "", 7) + SeedFrame(0x04, 0, "k", "", 7),
      SeedFrame(0x1c, 4, "k") + SeedFrame(0x23, 4, std::string(250, '\n')) + SeedFrame(0x08, 4, ""),
      SeedFrame(0x10, 0, "items") + SeedFrame(0x21, 0, "PLAIN", "x") + SeedFrame(0x07, 0, "")}});

}  // namespace
}  // namespace carpool::fuzz
