#include "proxy/app/wait.h"

#include <fmt/core.h>

#include <chrono>
#include <cstdio>
#include <thread>

#include "proxy/runtime/http/http_client.h"

namespace carpool {

absl::Status WaitUntilSafe(const Address& admin) {
  using Clock = std::chrono::steady_clock;
  constexpr std::chrono::seconds kReportPause(5);
  const Clock::time_point began = Clock::now();
  Clock::time_point next_report = began;
  while (true) {
    const Clock::time_point asked = Clock::now();
    const auto [status, text] = HttpGet(admin, "/safe");
    if (status == 0) return absl::UnavailableError(text);
    // What the proxy knows must be newer than this command, which may follow a restart at once.
    const std::chrono::milliseconds age(std::strtol(
        text.c_str() + std::min(text.size(), text.find_first_of("0123456789")), nullptr, 10));
    if (status == 200 && text.starts_with("safe")) {
      if (asked - age >= began) break;
      if (age > kReportPause && asked >= next_report) {
        fmt::print(stderr, "waiting for the proxy's next look at its replicas\n");
        next_report = asked + kReportPause;
      }
    } else if (status != 503) {
      return absl::UnavailableError(
          fmt::format("{} is not carpool's admin port", admin.ToString()));
    } else if (asked >= next_report) {
      fmt::print(stderr, "{}", text);
      next_report = asked + kReportPause;
    }
    std::this_thread::sleep_for(std::chrono::milliseconds(100));
  }
  fmt::print("safe\n");
  return absl::OkStatus();
}

}  // namespace carpool
