#include "proxy/control/survey.h"

#include <algorithm>
#include <cstdlib>
#include <utility>

#include "protocol/tokens.h"

namespace carpool {
namespace {

using std::chrono::seconds;

// A bad moment may have been taken for a refusal, and a proxy's settings change as it runs.
constexpr Duration kFullSurveyPeriod = seconds(60);
// Its clock moves in whole seconds, and so does the reading of ours.
constexpr int64_t kClockToleranceSeconds = 3;
// memcached takes about 1.2 kB for each key until its reply is sent. Other connections need some
// too.
constexpr uint64_t kReplyBufferBytesPerKey = 4096;

std::string_view TextOf(const auto& fields, std::string_view name) {
  const auto found = fields.find(name);
  return found == fields.end() ? std::string_view() : found->second;
}

uint64_t NumberOf(const auto& fields, std::string_view name) {
  uint64_t number = 0;
  return ParseExact(TextOf(fields, name), number) ? std::min(number, uint64_t{1} << 56) : 0;
}

}  // namespace

Survey::Survey(Loop& loop, std::function<void(const std::string&)> on_end)
    : loop_(loop),
      on_end_(std::move(on_end)),
      connection_(loop, [this](const ControlConnection::Result& result) { OnResult(result); }) {}

void Survey::Begin(const Topology::Server& server) {
  using enum Question;
  server_ = &server;
  began_ = loop_.now();
  may_have_lost_keys_ |= !connection_.connected() && IsMemcached();
  if (!connection_.connected() || (!IsMemcached() && began_ >= next_full_survey_)) {
    next_full_survey_ = began_ + kFullSurveyPeriod;
    answers_.clear();
    open_ = {kVersion, kStats, kSettings, kMetaNoop};
  } else if (answers_.contains(kStats)) {
    open_ = {kStats};
    if (!traits_.takes_flush) open_.push_back(kSettings);
  }
  AskNext();
}

void Survey::HangUp() {
  connection_.HangUp();
  open_.clear();
  doubt_.clear();
  asked_again_ = false;
}

void Survey::Ask(const Request& request) {
  asked_at_ = loop_.now();
  connection_.Begin(*server_, {request});
}

void Survey::AskNext() {
  while (!open_.empty() && !IsWorthAsking(open_.front())) open_.pop_front();
  if (open_.empty()) return Conclude();
  switch (open_.front()) {
    case Question::kVersion: return Ask({.command = Command::kVersion});
    case Question::kStats: return Ask({.command = Command::kStats});
    case Question::kSettings: return Ask({.command = Command::kStats, .key = "settings"});
    case Question::kMetaNoop: return Ask({.command = Command::kMetaNoop});
  }
}

bool Survey::IsWorthAsking(Question question) const {
  if (question == Question::kSettings) return AnswerTo(Question::kStats).contains("pid");
  // A proxy may give its servers' version, or its own.
  return question != Question::kMetaNoop || !IsMemcached();
}

void Survey::OnResult(const ControlConnection::Result& result) {
  if (!result.reached) {
    HangUp();
    return on_end_(result.error);
  }
  if (!doubt_.empty()) return OnProofOfLife(result);
  if (result.error.empty() && result.refusals.empty()) {
    round_trips_ = {loop_.now() - asked_at_, round_trips_[0], round_trips_[1]};
    answers_[open_.front()] = result.stats;
    open_.pop_front();
    asked_again_ = false;
    return AskNext();
  }
  doubt_ = result.refusals.empty() ? result.error : "it answers " + result.refusals.begin()->second;
  // It may have been frozen or restarted just then.
  ask_again_ = result.refusals.empty() && !asked_again_;
  // mcrouter reads no more on a connection after a command that it does not know.
  connection_.HangUp();
  Ask({.command = Command::kGet, .key = "carpool:probe"});
}

void Survey::OnProofOfLife(const ControlConnection::Result& result) {
  const std::string doubt = std::exchange(doubt_, {});
  // A proxy may have lost that key's server.
  const bool alive =
      result.error.empty() &&
      (result.refusals.empty() || result.refusals.begin()->second.starts_with("SERVER_ERROR"));
  if (!alive) {
    HangUp();
    return on_end_(doubt);
  }
  asked_again_ = ask_again_;
  if (!ask_again_) {
    answers_.erase(open_.front());
    open_.pop_front();
  } else if (!answers_.empty() && open_.front() != Question::kMetaNoop && IsMemcached()) {
    // It has answered this before, so it is probably a new process.
    HangUp();
    return Begin(*server_);
  }
  AskNext();
}

const Survey::Fields& Survey::AnswerTo(Question question) const {
  static const Fields none;
  const auto found = answers_.find(question);
  return found == answers_.end() ? none : found->second;
}

bool Survey::IsMemcached() const { return AnswerTo(Question::kSettings).contains("cas_enabled"); }

int64_t Survey::ClockAhead(const Fields& stats) const {
  const int64_t known = traits_.clock_ahead_seconds;
  // The answer may be as old as the survey, as when this process has been frozen.
  if (loop_.now() - began_ > seconds(kClockToleranceSeconds - 1)) return known;
  const int64_t ahead =
      static_cast<int64_t>(NumberOf(stats, "time")) - loop_.engine().UnixSeconds();
  if (!stats.contains("time") || std::abs(ahead) <= kClockToleranceSeconds) return 0;
  return std::abs(ahead - known) > kClockToleranceSeconds ? ahead : known;
}

void Survey::Conclude() {
  const Fields& stats = AnswerTo(Question::kStats);
  const Fields& settings = AnswerTo(Question::kSettings);
  const bool is_memcached_proxy = TextOf(settings, "proxy_enabled") == "yes";
  ServerTraits found{.surveyed = true,
                     .version = std::string(TextOf(AnswerTo(Question::kVersion), "version")),
                     .tells_version = answers_.contains(Question::kVersion)};
  const MemcachedVersion version = ParseVersion(found.version);
  const auto since = [&](MemcachedVersion first) {
    return version == MemcachedVersion() || version >= first;
  };
  const bool knows_meta = IsMemcached() || answers_.contains(Question::kMetaNoop);
  // twemproxy is the one that has no `stats`, and it hangs up at gat and flush_all too.
  const bool is_basic = !knows_meta && stats.empty();
  found.has_gat = !is_basic && since(kFirstWithGat);
  found.has_meta_get = knows_meta && since(kFirstWithMetaGet);
  found.has_meta = knows_meta && since(kFirstWithMeta);
  found.has_flag_p = knows_meta && since(kFirstWithFlagP);
  found.has_full_meta_get = knows_meta && since(kFirstWithFullMetaGet);
  found.has_cas = found.has_meta && TextOf(settings, "cas_enabled") != "no";
  found.takes_flush = !is_basic && !is_memcached_proxy && TextOf(settings, "flush_enabled") != "no";
  found.evicts = TextOf(settings, "evictions") != "off";
  found.is_proxy = !IsMemcached() || is_memcached_proxy;
  // twemproxy answers a batch out of order, and memcached's proxy puts errors among its values.
  found.takes_batches = knows_meta && !is_memcached_proxy;
  if (!is_memcached_proxy) found.item_bytes = NumberOf(settings, "item_size_max");
  if (const uint64_t bytes = NumberOf(settings, "read_buf_mem_limit"); bytes != 0) {
    const uint64_t threads = std::max<uint64_t>(1, NumberOf(settings, "num_threads"));
    found.max_keys_in_flight = static_cast<int>(
        std::clamp<uint64_t>(bytes / threads / kReplyBufferBytesPerKey, 1, INT32_MAX));
  }
  found.clock_ahead_seconds = ClockAhead(stats);
  const uint64_t flushes = NumberOf(stats, "cmd_flush");
  may_have_lost_keys_ |= std::exchange(flushes_, flushes) < flushes && traits_.surveyed;
  traits_ = std::move(found);
  for (size_t i = 0; i < kUsageNames.size(); ++i) usage_[i] = NumberOf(stats, kUsageNames[i]);

  // A proxy's own figures say nothing of its servers, and a memory file outlives a process.
  const std::string_view memory_file = TextOf(settings, "memory_file");
  holds_nothing_before_ = Instant::min();
  if (!traits_.is_proxy && TextOf(stats, "curr_items") == "0") {
    holds_nothing_before_ = began_;
  } else if (!traits_.is_proxy && stats.contains("uptime") &&
             (memory_file.empty() || memory_file == "(null)")) {
    holds_nothing_before_ =
        began_ - seconds(std::min<uint64_t>(NumberOf(stats, "uptime"), INT32_MAX) + 1);
  }
  on_end_("");
}

bool Survey::HasNothingFrom(Instant moment) const { return moment < holds_nothing_before_; }

}  // namespace carpool
