// Each stream is parsed whole, cut in two at every byte, and a byte at a time.
#include <gtest/gtest.h>

#include <string>
#include <vector>

#include "protocol/binary_parser.h"
#include "protocol/binary_reply.h"
#include "protocol/request_writer.h"

namespace carpool {
namespace {

using std::string_literals::operator""s;

std::string Bytes(uint64_t number, int count) {
  std::string bytes;
  for (int i = count - 1; i >= 0; --i) bytes += static_cast<char>(number >> (8 * i));
  return bytes;
}

struct Frame {
  uint8_t opcode = 0;
  std::string key;
  std::string extras;
  std::string value;
  uint64_t cas = 0;
  uint16_t status = 0;

  std::string Encode(char magic) const {
    const std::string body = extras + key + value;
    return magic + Bytes(opcode, 1) + Bytes(key.size(), 2) + Bytes(extras.size(), 1) + '\0' +
           Bytes(status, 2) + Bytes(body.size(), 4) + "opaq" + Bytes(cas, 8) + body;
  }
};

std::string Asking(const Frame& frame) { return frame.Encode('\x80'); }
std::string Answering(const Frame& frame) { return frame.Encode('\x81'); }

// Adds what it can take off `input` to `sent`, as a server would get it. False at the end.
bool Transcribe(BinaryParser& parser, std::string_view& input, std::string& sent) {
  using enum BinaryParser::Event;
  for (auto event = parser.Next(input); event != kNeedMore; event = parser.Next(input)) {
    if (event == kRequest) {
      Line line;
      WriteRequest(parser.request(), line);
      sent.append(line.view().substr(0, line.view().size() - 2)).append("|");
    } else if (event == kData) {
      sent.append(parser.text()).append(parser.inside_data() ? "" : "|");
    } else if (event != kClose) {
      sent.append("<").append(parser.text()).append(">");
    }
    if (event == kClose || event == kInvalid) {
      sent += "<close>";
      return false;
    }
  }
  return true;
}

std::string Transcript(const std::vector<std::string>& pieces) {
  BinaryParser parser(/*max_value_bytes=*/10);
  std::string sent;
  std::string unread;
  for (const std::string& piece : pieces) {
    unread += piece;
    std::string_view input = unread;
    if (!Transcribe(parser, input, sent)) break;
    unread.erase(0, unread.size() - input.size());
    EXPECT_LT(unread.size(), BinaryHeader::kBytes + 255 + kMaxKeyBytes);
  }
  return sent;
}

void ExpectSent(const std::string& stream, const std::string& expected) {
  std::vector<std::string> bytes;
  for (size_t cut = 0; cut < stream.size(); ++cut) {
    ASSERT_EQ(Transcript({stream.substr(0, cut), stream.substr(cut)}), expected) << "cut " << cut;
    bytes.push_back(stream.substr(cut, 1));
  }
  EXPECT_EQ(Transcript(bytes), expected);
}

std::string FlagsAndTtl(uint32_t flags, uint32_t ttl) { return Bytes(flags, 4) + Bytes(ttl, 4); }

TEST(BinaryParser, EveryGetFetchesTheCasValue) {
  ExpectSent(Asking({0x00, "a"}) + Asking({0x09, "b"}) + Asking({0x0c, "c"}) + Asking({0x0d, "d"}),
             "gets a|gets b|gets c|gets d|");
  ExpectSent(Asking({0x1d, "a", Bytes(5, 4)}) + Asking({0x1c, "b", Bytes(6, 4)}),
             "gats 5 a|mg b T6 f c|");
}

TEST(BinaryParser, StoresAskForTheNewCasValue) {
  ExpectSent(Asking({0x01, "k", FlagsAndTtl(0xffffffff, 7), "\x80\r\n"}) +
                 Asking({0x12, "k", FlagsAndTtl(0, 0), ""}) + Asking({0x0f, "k", "", "v"}),
             "ms k 3 F4294967295 T7 c|\x80\r\n|ms k 0 F0 T0 ME c|ms k 1 MP c|v|");
}

TEST(BinaryParser, ACasValueMakesAnyChangeConditional) {
  ExpectSent(Asking({0x02, "k", FlagsAndTtl(0, 0), "v", 9}) + Asking({0x0e, "k", "", "v", 9}) +
                 Asking({0x04, "k", "", "", 9}) + Asking({0x04, "k"}),
             "ms k 1 F0 T0 c C9|v|ms k 1 MA c C9|v|md k C9|delete k|");
}

TEST(BinaryParser, ACounterIsCreatedUnlessItsExpiryIsAllOnes) {
  const std::string numbers = Bytes(~uint64_t{0}, 8) + Bytes(3, 8);
  ExpectSent(Asking({0x05, "k", numbers + Bytes(60, 4)}) +
                 Asking({0x06, "k", numbers + Bytes(0xffffffff, 4), "", 9}),
             "ma k D18446744073709551615 v c N60 J3|ma k D18446744073709551615 MD v c C9|");
}

TEST(BinaryParser, AFarExpiryDoesNotTurnNegative) {
  ExpectSent(Asking({0x1d, "k", Bytes(0x80000000, 4)}), "gats 2147483647 k|");
}

TEST(BinaryParser, KeysThatTextCannotSpellAreEncoded) {
  ExpectSent(Asking({0x00, "a b"}) + Asking({0x04, "a\nb"}) + Asking({0x0e, "a\0b"s, "", "v"}) +
                 Asking({0x1d, "ab\r", Bytes(5, 4)}),
             "mg YSBi v f c b|md YQpi b|ms YQBi 1 MA c b|v|mg YWIN T5 v f c b|");
}

TEST(BinaryParser, ReadsCommandsThatHaveNoKey) {
  ExpectSent(Asking({0x08}) + Asking({0x18, "", Bytes(30, 4)}) + Asking({0x0a}) + Asking({0x0b}) +
                 Asking({0x10, "pools"}) + Asking({0x07}),
             "flush_all|flush_all 30|mn|version|stats pools|quit|");
}

TEST(BinaryParser, SkipsLargeValuesAndUnknownCommands) {
  const std::string hidden = Asking({0x08});
  ExpectSent(Asking({0x0e, "k", "", hidden}) + Asking({0x21, "PLAIN", "x", hidden}) +
                 Asking({0xff}) + Asking({0x0e, "k", "", "0123456789"}),
             "<SERVER_ERROR object too large for cache><ERROR><ERROR>ms k 10 MA c|0123456789|");
}

TEST(BinaryParser, AFrameOfTheWrongShapeEndsTheStream) {
  const std::string longest(kMaxKeyBytes, 'k');
  ExpectSent(Asking({0x00, longest}), "gets " + longest + "|");
  for (const Frame& frame :
       {Frame{0x00}, Frame{0x00, longest + "k"}, Frame{0x00, "k", "", "v"}, Frame{0x01, "k"},
        Frame{0x05, "k", Bytes(0, 8)}, Frame{0x1c, "k", Bytes(0, 4), "v"}, Frame{0x0a, "k"}}) {
    ExpectSent(Asking(frame) + Asking({0x0a}), "<CLIENT_ERROR invalid arguments><close>");
  }
  std::string short_body = Asking({0x00, "key"});
  short_body[11] = 2;
  ExpectSent(short_body, "<ERROR><close>");
  ExpectSent(Asking({0x0a}) + Answering({0x0a}), "mn|<close>");
}

std::string ReplyTo(uint8_t opcode, const Outcome& outcome) {
  Line line;
  const bool with_value = WriteBinaryReply(BinaryHeader(Asking({opcode})), "k", outcome, 1, line);
  return std::string(line.view()) + (with_value ? "v" : "");
}

TEST(BinaryReply, OnlySomeGetsNameTheKeyAndATouchHasNoValue) {
  const Outcome hit{.flags = 5, .cas = 9};
  EXPECT_EQ(ReplyTo(0x09, hit), Answering({0x09, "", Bytes(5, 4), "v", 9}));
  EXPECT_EQ(ReplyTo(0x0d, hit), Answering({0x0d, "k", Bytes(5, 4), "v", 9}));
  EXPECT_EQ(ReplyTo(0x1c, hit), Answering({0x1c, "", Bytes(5, 4), "", 9}));
  EXPECT_EQ(ReplyTo(0x0c, {Status::kMiss}), Answering({.opcode = 0x0c, .key = "k", .status = 1}));
}

TEST(BinaryReply, QuietGetsHideMissesAndOtherQuietCommandsSuccess) {
  EXPECT_EQ(ReplyTo(0x0d, {Status::kMiss}), "");
  EXPECT_EQ(ReplyTo(0x12, {Status::kOk}), "");
  EXPECT_EQ(ReplyTo(0x12, {Status::kNotStored}),
            Answering({.opcode = 0x12, .value = "Data exists for key.", .status = 2}));
}

TEST(BinaryReply, AServersOwnErrorIsPassedOnAtABoundedLength) {
  Line line;
  WriteBinaryError(BinaryHeader(Asking({0x11})), "SERVER_ERROR " + std::string(5000, 'x'), line);
  EXPECT_EQ(line.view(),
            Answering({.opcode = 0x11, .value = std::string(200, 'x'), .status = 0x86}));
}

TEST(BinaryReply, ACountThatIsNoNumberIsAnError) {
  Line line;
  WriteBinaryCount(BinaryHeader(Asking({0x15})), {}, "12x", line);
  EXPECT_EQ(ReadBigEndian<uint16_t>(line.view(), 6), 0x86);
}

}  // namespace
}  // namespace carpool
