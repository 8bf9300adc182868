// A simulated application's connection. It pipelines random commands in both dialects, insists that
// each reply fits its request, and writes all that it sees in the recorder.
#pragma once

#include <deque>
#include <map>
#include <string>
#include <vector>

#include "protocol/reply_parser.h"
#include "proxy/runtime/line_feed.h"
#include "tests/simulation/history_recorder.h"
#include "tests/simulation/thread.h"

namespace carpool::simulation {

class SimClient final : Stream::Handler {
 public:
  SimClient(Network& network, HistoryRecorder& recorder, int proxy, uint32_t id);

  // Sends a few commands, on a new connection if it has none.
  void Act();
  // Reads every key.
  void Survey();
  // Resets the connection, and leaves what is open unanswered.
  void HangUp();
  bool waiting() const { return !open_.empty(); }

  bool flushes = false;
  bool looks_aside = false;                   // it only gets, fills what it misses, and deletes
  Duration longest_fetch = milliseconds(40);  // from its miss to its fill
  bool counts = false;                        // most of its writes to a counter are increments
  bool may_lose_connection = false;
  bool shard_is_out = false;  // so a key that a get of several leaves out may have failed
  bool paused = false;        // it does not act

 private:
  struct Open {
    Request request;  // without its key
    std::vector<uint32_t> events;
    size_t answered = 0;
  };
  // The latest that this connection knows of a key.
  struct Knowledge {
    uint32_t last_event = 0;
    bool may_have_missed = false;
    bool fetching = false;  // from its get until a hit, or its fill
    int reads = 0;          // since the last write
    uint64_t cas = 0;
    history::Value value;
  };

  void OnReceive(const Slice& slice) override;
  void OnEnd(int error) override;

  void SendRead(const std::vector<uint32_t>& keys);
  void LookAside(uint32_t key);
  void SendAnyWrite(uint32_t key);
  void SendWrite(uint32_t key, Command command, history::Verb verb);
  void SendFlush();
  void Send(Request request, std::vector<uint32_t> events, const std::string& keys,
            const std::string& data);
  uint32_t Record(uint32_t key, history::Verb verb);

  bool OnReply(const Reply& reply);
  void OnValue();
  void Conclude(history::Result result);
  void Conclude(history::Event& event, history::Result result);

  World& world_;
  HistoryRecorder& recorder_;
  int proxy_;
  uint32_t connection_;
  Thread thread_;
  StreamPtr stream_;
  LineFeed feed_;
  ReplyParser parser_;
  std::deque<Open> open_;
  std::string value_;
  std::map<uint32_t, Knowledge> known_;
};

}  // namespace carpool::simulation
