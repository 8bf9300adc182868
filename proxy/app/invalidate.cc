#include "proxy/app/invalidate.h"

#include <fmt/core.h>
#include <poll.h>
#include <sys/signalfd.h>
#include <sys/socket.h>
#include <unistd.h>

#include <algorithm>
#include <array>
#include <cerrno>
#include <cstdio>
#include <deque>
#include <string>

#include "protocol/request_writer.h"
#include "proxy/app/process.h"
#include "proxy/runtime/event_fd.h"
#include "proxy/runtime/log.h"

namespace carpool {
namespace {

// Turns lines into deletes, and their replies into echoes.
class KeyFeed {
 public:
  KeyFeed(const Config& config, bool echo) : config_(config), echo_(echo) {}

  void OnInput(std::string_view bytes) {
    for (const char byte : bytes) {
      if (byte == '\n') {
        EndLine();
      } else if (line_.size() < 2 * kMaxKeyBytes) {
        line_ += byte;
      }
    }
  }

  void EndLine() {
    std::string line = std::exchange(line_, {});
    if (++lines_ == 1 && line.starts_with("\xef\xbb\xbf")) line.erase(0, 3);
    line.erase(line.find_last_not_of(" \r") + 1);
    line.erase(0, line.find_first_not_of(' '));
    if (line.empty()) return;
    if (line.size() > kMaxKeyBytes) return Reject("is longer than any key");
    if (line.find_first_of(std::string_view(" \0", 2)) != std::string::npos) {
      return Reject("has a space or a NUL; the input is one key to a line, in UTF-8");
    }
    if (std::ranges::none_of(config_.listeners.front().routes, [&](const RouteConfig& route) {
          return line.starts_with(route.prefix);
        })) {
      return Reject("matches no route");
    }
    Line request;
    WriteRequest(DeleteRequest(line, Source::kReplication), request);
    unsent.append(request.view());
    open_.push_back(std::move(line));
  }

  // Every reply is one line, and none says that the key has to be sent again.
  void OnReplies(std::string_view bytes) {
    for (auto count = std::ranges::count(bytes, '\n'); count > 0; --count) {
      if (echo_) std::puts(open_.front().c_str());
      open_.pop_front();
    }
    std::fflush(stdout);
  }

  bool idle() const { return open_.empty(); }
  size_t rejected() const { return rejected_; }

  std::string unsent;

 private:
  void Reject(std::string_view cause) {
    ++rejected_;
    LogError(fmt::format("line {} {}", lines_, cause));
  }

  const Config& config_;
  bool echo_;
  std::string line_;
  size_t lines_ = 0;
  size_t rejected_ = 0;
  std::deque<std::string> open_;
};

Config ForInvalidation(Config config) {
  config.threads = 1;
  config.security = {};
  config.is_tool = true;
  // The proxy that shares this file holds the folder itself.
  if (!config.state_dir.empty()) config.state_dir += "/invalidate";
  for (PoolConfig& pool : config.pools) {
    // No client will see an error.
    if (pool.debt_overflow == DebtOverflow::kByRole) pool.debt_overflow = DebtOverflow::kFlush;
  }
  return config;
}

// Follows the file as a proxy does, or its deletes would miss keys that have moved.
class Reloader {
 public:
  Reloader(ConfigWatch& watch, Process& process, Config& config, int signals)
      : watch_(watch), process_(process), config_(config), signals_(signals) {}

  // Waits for one of those descriptors, or a moment. Returns false if a signal asks it to stop.
  bool Await(std::span<pollfd> watched) {
    std::vector<pollfd> all(watched.begin(), watched.end());
    all.push_back({.fd = signals_, .events = POLLIN});
    poll(all.data(), all.size(), watch_.has_files() ? ConfigWatch::kPause.count() : -1);
    std::copy_n(all.begin(), watched.size(), watched.begin());
    signalfd_siginfo signal{};
    const bool signalled = all.back().revents != 0 && read(signals_, &signal, sizeof(signal)) > 0;
    if (signalled && signal.ssi_signo != SIGHUP) return false;
    if (watch_.has_files() && (signalled || Instant::clock::now() >= look_at_)) Look(signalled);
    return true;
  }

 private:
  void Look(bool forced) {
    look_at_ = Instant::clock::now() + ConfigWatch::kPause;
    std::optional<Config> next = watch_.Look(forced);
    if (!next) return;
    config_ = ForInvalidation(*std::move(next));
    process_.Reconfigure(config_);
  }

  ConfigWatch& watch_;
  Process& process_;
  Config& config_;
  int signals_;
  Instant look_at_;
};

absl::Status Deliver(KeyFeed& feed, int proxy, Reloader& reloader) {
  std::array<char, 16384> bytes{};
  bool reading = true;
  while (reading || !feed.idle()) {
    std::array<pollfd, 2> watched{{
        {.fd = proxy,
         .events = static_cast<int16_t>(feed.unsent.empty() ? POLLIN : POLLIN | POLLOUT)},
        {.fd = reading && feed.unsent.empty() ? STDIN_FILENO : -1, .events = POLLIN},
    }};
    if (!reloader.Await(watched))
      return absl::CancelledError("stopped before the input was delivered");
    if (watched[1].revents != 0) {
      const ssize_t count = read(STDIN_FILENO, bytes.data(), bytes.size());
      if (count < 0) return absl::ErrnoToStatus(errno, "cannot read standard input");
      feed.OnInput({bytes.data(), static_cast<size_t>(count)});
      reading = count > 0;
      if (!reading) feed.EndLine();
    }
    feed.unsent.erase(
        0, std::max<ssize_t>(0, send(proxy, feed.unsent.data(), feed.unsent.size(), MSG_DONTWAIT)));
    const ssize_t count = recv(proxy, bytes.data(), bytes.size(), MSG_DONTWAIT);
    if (count == 0) return absl::InternalError("the reactor hung up");
    if (count > 0) feed.OnReplies({bytes.data(), static_cast<size_t>(count)});
  }
  return absl::OkStatus();
}

}  // namespace

absl::Status Invalidate(Config config, ConfigWatch& watch, const sigset_t& signals, bool echo) {
  if (!config.listeners_are_alike()) {
    return absl::InvalidArgumentError(
        "the listeners have different routes; say with --listen whose keys these are");
  }
  config = ForInvalidation(std::move(config));
  const EventFd replayed;
  Process process;
  if (absl::Status status = process.Start(config, Process::Role::kTool); !status.ok())
    return status;
  if (std::ranges::any_of(process.table()->pools, &PoolStatus::left_out))
    return absl::FailedPreconditionError("nothing is deleted, since some servers would be missed");
  std::array<int, 2> ends{};
  const int signal_queue = signalfd(-1, &signals, SFD_CLOEXEC);
  if (signal_queue < 0 || socketpair(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC, 0, ends.data()) != 0) {
    return absl::ErrnoToStatus(errno, "cannot start");
  }
  process.Adopt(ends[1]);
  Reloader reloader(watch, process, config, signal_queue);
  KeyFeed feed(config, echo);
  if (absl::Status status = Deliver(feed, ends[0], reloader); !status.ok()) return status;

  process.AwaitReplay([&] { replayed.Notify(); });
  for (pollfd watched{.fd = replayed.descriptor(), .events = POLLIN}; watched.revents == 0;) {
    if (!reloader.Await({&watched, 1}))
      return absl::CancelledError("stopped while some servers are still owed deletes");
  }
  if (feed.rejected() == 0) return absl::OkStatus();
  return absl::InvalidArgumentError(
      fmt::format("{} of the lines were not keys; the others are delivered", feed.rejected()));
}

}  // namespace carpool
