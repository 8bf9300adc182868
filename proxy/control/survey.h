// Finds out what one server can do and what it holds, on a connection that it keeps open. While
// that lasts the process is the same, so only its statistics are read again.
//
// A server may refuse any question, hang up at it or ignore it, as other proxies do. That is told
// from an outage by a get, which every server answers.
#pragma once

#include <algorithm>
#include <cstdint>
#include <deque>
#include <functional>
#include <map>
#include <string>
#include <utility>

#include "proxy/control/control_connection.h"
#include "proxy/core/routing_table.h"

namespace carpool {

class Survey {
 public:
  // `on_end` takes an error, which is empty if the server is alive and the findings are new.
  Survey(Loop& loop, std::function<void(const std::string&)> on_end);

  // `server` lasts until the end.
  void Begin(const Topology::Server& server);
  // A survey that is under way has no end.
  void HangUp();
  bool busy() const { return connection_.busy(); }
  // Whether the last one failed as nothing listens there.
  bool refused() const { return connection_.was_refused(); }

  const ServerTraits& traits() const { return traits_; }
  // Whether, since the last call, it has made a new connection, perhaps to a new process, or has
  // seen that somebody flushed the server.
  bool MayHaveLostKeys() { return std::exchange(may_have_lost_keys_, false); }
  // The least of its last few questions.
  Duration round_trip() const { return std::ranges::min(round_trips_); }
  const ServerUsage& usage() const { return usage_; }
  // Whether, by the last survey, it holds nothing that was stored before `moment`.
  bool HasNothingFrom(Instant moment) const;

 private:
  enum class Question : uint8_t { kVersion, kStats, kSettings, kMetaNoop };
  using Fields = decltype(ControlConnection::Result::stats);

  void Ask(const Request& request);
  void AskNext();
  void OnResult(const ControlConnection::Result& result);
  void OnProofOfLife(const ControlConnection::Result& result);
  bool IsWorthAsking(Question question) const;
  int64_t ClockAhead(const Fields& stats) const;
  void Conclude();
  const Fields& AnswerTo(Question question) const;
  bool IsMemcached() const;

  Loop& loop_;
  std::function<void(const std::string&)> on_end_;
  ControlConnection connection_;
  const Topology::Server* server_ = nullptr;
  std::deque<Question> open_;
  std::map<Question, Fields> answers_;
  std::string doubt_;       // why the first open question has no answer, until a get has one
  bool ask_again_ = false;  // if it has
  bool asked_again_ = false;
  bool may_have_lost_keys_ = false;
  uint64_t flushes_ = 0;
  std::array<Duration, 3> round_trips_{};
  Instant asked_at_;
  Instant began_;
  Instant next_full_survey_;

  ServerTraits traits_;
  ServerUsage usage_{};
  Instant holds_nothing_before_ = Instant::min();
};

}  // namespace carpool
