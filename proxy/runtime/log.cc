#include "proxy/runtime/log.h"

#include <poll.h>
#include <spdlog/logger.h>
#include <spdlog/sinks/base_sink.h>
#include <unistd.h>

#include <algorithm>
#include <array>
#include <atomic>
#include <bit>
#include <climits>
#include <memory>
#include <mutex>
#include <string>

namespace carpool {
namespace {

std::function<void(std::string_view)> redirection;
std::atomic<uint64_t> dropped_lines = 0;

// Drops the lines that standard error has no room for, and says so when it has room again.
class NonblockingSink final : public spdlog::sinks::base_sink<std::mutex> {
  void sink_it_(const spdlog::details::log_msg& message) override {
    if (unreported_ > 0) {
      const std::string report = fmt::format("{} log lines were dropped", unreported_);
      if (Write({"", spdlog::level::warn, spdlog::string_view_t(report)})) unreported_ = 0;
    }
    if (Write(message)) return;
    ++unreported_;
    ++dropped_lines;
  }
  void flush_() override {}

  bool Write(const spdlog::details::log_msg& message) {
    spdlog::memory_buf_t line;
    formatter_->format(message, line);
    // A pipe that is writable takes this much at once.
    line.resize(std::min<size_t>(line.size(), PIPE_BUF));
    line[line.size() - 1] = '\n';
    pollfd output{.fd = STDERR_FILENO, .events = POLLOUT};
    return poll(&output, 1, 0) > 0 && write(STDERR_FILENO, line.data(), line.size()) > 0;
  }

  uint64_t unreported_ = 0;
};

void Log(spdlog::level::level_enum level, std::string_view message) {
  if (redirection) return redirection(message);
  static spdlog::logger logger = [] {
    spdlog::logger made("", std::make_shared<NonblockingSink>());
    made.set_pattern("%Y-%m-%dT%H:%M:%S.%eZ %l: %v", spdlog::pattern_time_type::utc);
    return made;
  }();
  // Messages quote servers and files, which must not be able to forge a line.
  const std::string line = AsText(message);
  logger.log(level, spdlog::string_view_t(line));
}

// The length of the printable character that `bytes` starts with, or 0.
size_t CharacterBytes(std::string_view bytes) {
  const auto lead = static_cast<uint8_t>(bytes[0]);
  const size_t length = std::countl_one(lead);
  if (length == 0) return lead >= ' ' && lead != 0x7f ? 1 : 0;
  if (length < 2 || length > 4 || length > bytes.size()) return 0;
  uint32_t code = lead & (0x7f >> length);
  for (const uint8_t byte : bytes.substr(1, length - 1)) {
    if (std::countl_one(byte) != 1) return 0;
    code = code << 6 | (byte & 0x3f);
  }
  constexpr std::array<uint32_t, 3> kLeast = {0xa0, 0x800, 0x10000};
  return code >= kLeast[length - 2] && code <= 0x10ffff && (code < 0xd800 || code > 0xdfff) ? length
                                                                                            : 0;
}

}  // namespace

std::string AsText(std::string_view bytes) {
  std::string text;
  while (!bytes.empty()) {
    const size_t length = CharacterBytes(bytes);
    text += length > 0 ? std::string(bytes.substr(0, length))
                       : fmt::format("\\x{:02x}", static_cast<uint8_t>(bytes[0]));
    bytes.remove_prefix(std::max<size_t>(length, 1));
  }
  return text;
}

void RedirectLog(std::function<void(std::string_view)> sink) { redirection = std::move(sink); }

uint64_t DroppedLogLines() { return dropped_lines; }

void LogInfo(std::string_view message) { Log(spdlog::level::info, message); }
void LogWarning(std::string_view message) { Log(spdlog::level::warn, message); }
void LogError(std::string_view message) { Log(spdlog::level::err, message); }

}  // namespace carpool
