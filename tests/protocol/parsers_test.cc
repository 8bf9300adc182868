// Each case is parsed whole, cut in two at every byte, and a byte at a time.
#include <gtest/gtest.h>

#include <string>
#include <vector>

#include "protocol/reply_parser.h"
#include "protocol/reply_writer.h"
#include "protocol/request_parser.h"
#include "protocol/request_writer.h"

namespace carpool {
namespace {

using std::string_literals::operator""s;

// These take what they can off `input` and add it to `story`. They return false at the end.
bool Tell(RequestParser& parser, std::string_view& input, std::string& story) {
  using enum RequestParser::Event;
  while (true) {
    const RequestParser::Event event = parser.Next(input);
    Line line;
    switch (event) {
      case kNeedMore: return true;
      case kClose: story += "<close>"; return false;
      case kRequest:
        WriteRequest(parser.request(), line);
        story.append(line.view().substr(0, line.view().size() - 2));
        story += parser.request().quiet ? " (quiet)|" : "|";
        break;
      case kData: story += parser.text(); break;
      case kLastData: story.append(parser.text()).append("|"); break;
      // How much of a bad value was passed on before it failed depends on the cuts.
      case kBadData: story.erase(story.rfind('|') + 1); [[fallthrough]];
      default: story.append("<").append(parser.text()).append(">");
    }
  }
}

bool Tell(ReplyParser& parser, std::string_view& input, std::string& story) {
  using enum ReplyParser::Event;
  while (true) {
    switch (parser.Next(input)) {
      case kNeedMore: return true;
      case kMalformed: story = "<malformed>"; return false;
      case kReply: story.append(parser.reply().line).append("|"); break;
      case kData: story += parser.data(); break;
      case kLastData: story.append(parser.data()).append("|"); break;
    }
  }
}

template <typename Parser>
std::string Story(Parser parser, const std::vector<std::string>& pieces) {
  std::string story;
  std::string kept;
  for (const std::string& piece : pieces) {
    const std::string bytes = kept + piece;
    std::string_view input = bytes;
    if (!Tell(parser, input, story)) break;
    kept = input;
  }
  return story;
}

template <typename Parser>
void ExpectAtEverySplit(const Parser& parser, const std::string& bytes, const std::string& story) {
  std::vector<std::string> single_bytes;
  for (size_t cut = 0; cut < bytes.size(); ++cut) {
    ASSERT_EQ(Story(parser, {bytes.substr(0, cut), bytes.substr(cut)}), story) << "cut at " << cut;
    single_bytes.push_back(bytes.substr(cut, 1));
  }
  EXPECT_EQ(Story(parser, single_bytes), story);
}

void ExpectRequests(const std::string& bytes, const std::string& story) {
  ExpectAtEverySplit(RequestParser(/*max_value_bytes=*/10), bytes, story);
}

void ExpectReplies(const std::string& bytes, const std::string& story) {
  ExpectAtEverySplit(ReplyParser(), bytes, story);
}

TEST(RequestParser, ReadsRetrievals) {
  ExpectRequests("get a b\r\n  gets c\ngat 5 d e\r\ngats -1 f\r\n",
                 "get a b|gets c|gat 5 d e|gats -1 f|");
}

TEST(RequestParser, ReadsValuesThatLookLikeCommands) {
  ExpectRequests("set k 1 2 7\r\nget a\r\n\r\ncas k 0 0 0 9 noreply\r\n\r\n",
                 "set k 1 2 7|get a\r\n|cas k 0 0 0 9 (quiet)||");
}

TEST(RequestParser, ReadsTheOtherTextCommands) {
  ExpectRequests(
      "incr k +1\r\ndecr k 2 noreply\r\ntouch k 3\r\ndelete k 0\r\nflush_all 4 noreply\r\n"
      "verbosity 1\r\nstats \r\nversion\r\nquit\r\n",
      "incr k 1|decr k 2 (quiet)|touch k 3|delete k|flush_all 4 (quiet)|verbosity 1|stats|version|"
      "quit|");
}

TEST(RequestParser, ReadsMetaCommandsAndKeepsQuietAndOpaqueFromTheServer) {
  ExpectRequests(
      "mg k v q Oab T3 R4\r\nms YSBi 2 b F1 ME\r\nhi\r\nmd k I C7\r\nma k N0 J5\r\nmn\r\n",
      "mg k v T3 R4 (quiet)|ms YSBi 2 b F1 ME|hi|md k I C7|ma k N0 J5|mn|");
}

TEST(RequestParser, KnowsEveryMetaFlag) {
  for (const char letter : std::string_view("cfhklqstuvxCDEFIJLMNOPRT")) {
    const std::string story = Story(RequestParser(1), {"mg k "s + letter + "1\r\n"});
    EXPECT_TRUE(story.starts_with("mg k")) << letter << ": " << story;
  }
}

TEST(RequestParser, GoesOnAfterAnError) {
  ExpectRequests("bogus\r\nget " + std::string(251, 'k') + "\r\nset a\0b 0 0 1\r\nmn\r\n"s,
                 "<ERROR><CLIENT_ERROR bad command line format><ERROR>mn|");
  ExpectRequests("set k 0 0 1\r\nabc\r\nmn\r\n",
                 "set k 0 0 1|<CLIENT_ERROR bad data chunk><ERROR>mn|");
}

TEST(RequestParser, SkipsTheValueOfARefusedStore) {
  ExpectRequests("set k 0 0 11\r\nflush_all\r\n\r\nms k 2 ~\r\nmn\r\nmn\r\n",
                 "<SERVER_ERROR object too large for cache><CLIENT_ERROR invalid flag>mn|");
}

TEST(RequestParser, GivesUpOnWhatIsNoMemcachedClient) {
  ExpectRequests("POST / HTTP/1.1\r\nflush_all\r\n", "<close>");
  ExpectRequests(std::string(2049, 'x'), "<close>");
}

TEST(RequestParser, TellsHttpAsMemcachedDoes) {
  ExpectRequests("GET / HTTP/1.1 \r\nmn\r\n", "<close>");
  ExpectRequests("HTTP/1.1\r\nmn\r\n", "<close>");
  ExpectRequests("trace / HTTP/1.1\r\nx HTTP/1.1\r\nmx HTTP/1.1\r\n", "<ERROR><ERROR><ERROR>");
}

// YSBi is "a b", YQpi is "a\nb", and YWJj is "abc".
TEST(RequestParser, NeverLetsAServerEchoAKeyThatWouldBreakItsReply) {
  ExpectRequests("mg YSBi b k N1\r\nmg YQpi k b v\r\nmg YWJj b k\r\n",
                 "mg YSBi b N1|mg YQpi b v|mg YWJj b k|");
  ExpectRequests("me YQpi b\r\nme YSBi b\r\n", "<CLIENT_ERROR bad command line format>me YSBi b|");
}

TEST(WriteReply, NamesAKeyThatTheServerWasNotAskedToEcho) {
  Line line;
  WriteReply(MetaRequest(Command::kMetaGet, "a\nb", "k"), {}, 0, line);
  EXPECT_EQ(line.view(), "HD kYQpi b\r\n");
}

TEST(ReplyParser, ReadsValuesThatLookLikeReplies) {
  ExpectReplies("VALUE a 1 5 9\r\nEND\r\n\r\nVALUE b 0 0\r\n\r\nEND\r\nVA 2 c3 W\r\nhi\r\n12\r\n",
                "VALUE a 1 5 9|END\r\n|VALUE b 0 0||END|VA 2 c3 W|hi|12|");
}

TEST(ReplyParser, TrustsNothing) {
  for (const char* bytes : {"VALUE a 0 1\r\nabc", "VALUE a 0\r\n", "VALUE a 0 -1\r\n", "END x\r\n",
                            "END\n", "HD cx\r\n", "1 2\r\n", "\r\n"}) {
    ExpectReplies(bytes, "<malformed>");
  }
  ExpectReplies(std::string(ReplyParser::kMaxLineBytes, '1'), "<malformed>");
}

TEST(ReplyParser, ReadsTheFlagsOfAMetaReply) {
  ReplyParser parser;
  std::string_view input = "HD c1 f2 t-1 s4 kkey Z\r\n";
  ASSERT_EQ(parser.Next(input), ReplyParser::Event::kReply);
  const Outcome& outcome = parser.reply().outcome;
  EXPECT_EQ(std::tuple(outcome.cas, outcome.flags, outcome.ttl, outcome.size),
            std::tuple(1U, 2U, -1, 4U));
  EXPECT_TRUE(outcome.meta.Has('Z'));
  EXPECT_TRUE(Answers(parser.reply(), MetaRequest(Command::kMetaGet, "key")));
  EXPECT_FALSE(Answers(parser.reply(), MetaRequest(Command::kMetaGet, "other")));
  EXPECT_FALSE(Answers(parser.reply(), {.command = Command::kSet, .key = "key"}));
}

TEST(TtlForCopy, KeepsUnlimitedAndLongLivesAndNeverRevivesAnItem) {
  constexpr int64_t kNow = 1'800'000'000;
  EXPECT_EQ(TtlForCopy(-1, kNow), 0);
  EXPECT_EQ(TtlForCopy(kMaxRelativeTtl, kNow), kMaxRelativeTtl);
  EXPECT_EQ(TtlForCopy(kMaxRelativeTtl + 1, kNow), kNow + kMaxRelativeTtl + 1);
  EXPECT_EQ(TtlForCopy(0, kNow), -1);
  EXPECT_EQ(TtlForCopy(4'294'967'295, kNow), -1);
}

}  // namespace
}  // namespace carpool
