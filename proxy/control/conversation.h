// The control thread's connection to a server: one batch of commands at a time, none with a value.
#pragma once

#include <cstdint>
#include <functional>
#include <map>
#include <string>
#include <vector>

#include "protocol/reply_parser.h"
#include "proxy/io/line_feed.h"
#include "proxy/io/loop.h"
#include "proxy/security/dialer.h"

namespace carpool {

class Conversation final : Stream::Handler {
 public:
  struct Result {
    std::string error;     // empty if the server answered every command
    bool reached = false;  // there was a connection, even if it then failed
    // The commands that drew an error, by their place in the batch.
    std::map<size_t, std::string> refusals;
    // Of `stats`. The answer to `version` is under that name.
    std::map<std::string, std::string, std::less<>> stats;
  };

  // `on_result` may begin the next batch.
  Conversation(Loop& loop, std::function<void(const Result&)> on_result);

  // For the connections that it makes from now on.
  void set_peer(const Dialer::Peer& peer) { peer_ = peer; }
  // Connects if need be, trying each address. The requests' keys last until the result.
  void Begin(const std::vector<Address>& addresses, Duration timeout,
             std::vector<Request> requests);
  // Closes the connection. A batch that is open has no result.
  void HangUp();

  bool busy() const { return !requests_.empty(); }
  bool connected() const { return connected_; }

 private:
  void OnConnect() override;
  void OnReceive(const Slice& slice) override;
  void OnEnd(int error) override;

  void Dial();
  void SendRequests();
  bool Parse(std::string_view& input);
  void OnReply(const Reply& reply);
  void End();

  Loop& loop_;
  std::function<void(const Result&)> on_result_;
  Timer timer_;
  Duration timeout_{};
  std::vector<Address> untried_;
  Dialer::Peer peer_;
  Dialer dialer_{*this};
  StreamPtr stream_;
  bool connected_ = false;
  LineFeed feed_;
  ReplyParser parser_;
  std::vector<Request> requests_;
  size_t answered_ = 0;
  Result result_;
};

}  // namespace carpool
