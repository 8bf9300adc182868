#include "proxy/admin/terminal.h"

#include <fmt/core.h>
#include <sys/ioctl.h>
#include <unistd.h>

#include <algorithm>
#include <cmath>
#include <cstdio>
#include <functional>
#include <numeric>
#include <thread>
#include <vector>

#include "absl/status/statusor.h"
#include "proxy/admin/json.h"
#include "proxy/core/counters.h"
#include "proxy/runtime/http/http_client.h"
#include "proxy/runtime/log.h"

namespace carpool {
namespace {

using Lines = std::vector<std::string>;

std::string Compact(double number) {
  if (number < 999.5) return fmt::format("{:.3g}", number);
  return number < 999'500 ? fmt::format("{:.3g}k", number / 1e3)
                          : fmt::format("{:.3g}M", number / 1e6);
}

std::string Micros(double micros) {
  if (micros < 999.5) return fmt::format("{:.0f}us", micros);
  return micros < 999'500 ? fmt::format("{:.3g}ms", micros / 1e3)
                          : fmt::format("{:.3g}s", micros / 1e6);
}

std::string TextAt(const AdminJson& object, const char* key) { return object.value(key, ""); }

// A pool's or a server's figures since the last poll.
std::string Traffic(const AdminJson& now, const AdminJson& earlier_ones, double seconds) {
  const auto found = std::ranges::find(earlier_ones, now.at("name"),
                                       [](const AdminJson& it) { return it.at("name"); });
  const AdminJson& before = found == earlier_ones.end() ? now : *found;
  const auto rise = [](const AdminJson& to, const AdminJson& from) {
    return std::max(0.0, to.get<double>() - from.get<double>());
  };
  std::vector<double> buckets;
  buckets.reserve(kLatencyBuckets);
  for (int i = 0; i < kLatencyBuckets; ++i)
    buckets.push_back(rise(now.at("latencies").at(i), before.at("latencies").at(i)));
  const auto quantile = [&](double fraction) -> std::string {
    double rank = fraction * std::accumulate(buckets.begin(), buckets.end(), 0.0);
    for (int i = 0; i < kLatencyBuckets; rank -= buckets[i++]) {
      if (buckets[i] > 0 && rank <= buckets[i])
        return Micros(std::exp2(kFirstLatencyBit + i - 1 + rank / buckets[i]) / 1e3);
    }
    return "-";
  };
  return fmt::format("{:>8} {:>8} {:>8} {:>8}",
                     Compact(rise(now.at("requests"), before.at("requests")) / seconds),
                     Compact(rise(now.at("errors"), before.at("errors")) / seconds), quantile(0.5),
                     quantile(0.99));
}

Lines StatusLines(const AdminJson& before, const AdminJson& now) {
  const double seconds = now.at("clock").get<double>() - before.at("clock").get<double>();
  Lines lines = {fmt::format("carpool {}, {} x {}, clients: {}, resident: {}B",
                             TextAt(now, "version"), now.value("reactors", 0),
                             TextAt(now, "engine"), now.value("connections", 0),
                             Compact(now.at("memory")))};
  if (!TextAt(now, "reloadError").empty())
    lines.push_back("THE LAST RELOAD FAILED: " + TextAt(now, "reloadError"));
  lines.insert(lines.end(), {"", "  KEYS/S ERRORS/S   MEDIAN      P99  POOL OR SERVER"});
  AdminJson earlier_servers = AdminJson::array();
  for (const AdminJson& pool : before.at("pools")) {
    std::ranges::copy_if(pool.at("members"), std::back_inserter(earlier_servers),
                         [](const AdminJson& it) { return it.contains("up"); });
  }
  for (const AdminJson& pool : now.at("pools")) {
    lines.push_back(fmt::format("{}  {}  {}", Traffic(pool, before.at("pools"), seconds),
                                TextAt(pool, "name"), TextAt(pool, "activity")));
    for (const AdminJson& server : pool.at("members")) {
      if (!server.contains("up")) continue;
      lines.push_back(fmt::format("{}    {}", Traffic(server, earlier_servers, seconds),
                                  TextAt(server, "name")));
      for (const AdminJson& note : server.at("notes"))
        lines.push_back("      " + note.get<std::string>());
    }
  }
  return lines;
}

void AddTop(const AdminJson& top, size_t rows, Lines& lines) {
  if (!top.value("enabled", false)) {
    lines.emplace_back("Requests are not sampled, since 'top' is off.");
    return;
  }
  const auto table = [&](const char* list, const char* heading,
                         const std::function<std::string(const AdminJson&)>& row) {
    lines.insert(lines.end(), {"", heading});
    for (size_t i = 0; i < std::min(rows, top.at(list).size()); ++i)
      lines.push_back(row(top.at(list).at(i)));
  };
  const auto rate = [](const AdminJson& it) {
    return fmt::format("{:>8} {:>7.1f}%  {}", Compact(it.at("per_second")),
                       100 * it.value("share", 0.0), TextAt(it, "key") + TextAt(it, "client"));
  };
  const auto request = [](const AdminJson& it) {
    return fmt::format("{:>8} {:>8} {:>3}s  {:<21}  {} {}", Micros(it.at("microseconds")),
                       Compact(it.at("bytes")), it.value("seconds_ago", 0), TextAt(it, "client"),
                       TextAt(it, "command"), TextAt(it, "key"));
  };
  table("hottest_keys", "  KEYS/S    SHARE  HOTTEST KEYS, LAST 5 S", rate);
  if (top.at("busiest_hosts").size() > 1) {
    table("busiest_hosts", "  KEYS/S    SHARE  BUSIEST HOSTS, LAST 5 S", rate);
  } else {
    table("busiest_connections", "  KEYS/S    SHARE  BUSIEST CONNECTIONS, LAST 5 S", rate);
  }
  table("largest_values", "    TOOK    BYTES  AGO  CLIENT                 LARGEST VALUES", request);
  table("slowest_requests", "    TOOK    BYTES  AGO  CLIENT                 SLOWEST REQUESTS",
        request);
}

// Never in the middle of a character.
std::string Cut(std::string line, size_t columns) {
  if (line.size() <= columns) return line;
  while (columns > 0 && (line[columns] & 0xc0) == 0x80) --columns;
  return line.substr(0, columns);
}

absl::StatusOr<AdminJson> FetchJson(const Address& admin, const char* path) {
  const auto [status, text] = HttpGet(admin, path);
  if (status == 0) return absl::UnavailableError(text);
  AdminJson json = AdminJson::parse(text, nullptr, /*allow_exceptions=*/false);
  if (status == 200 && json.is_object()) return json;
  return absl::UnavailableError(admin.ToString() +
                                " is not the admin port of a carpool that has /top");
}

// Updates `last` for the next call.
absl::StatusOr<Lines> Frame(const Address& admin, AdminJson& last, size_t height) try {
  const absl::StatusOr<AdminJson> status = FetchJson(admin, "/status.json");
  const absl::StatusOr<AdminJson> top = status.ok() ? FetchJson(admin, "/top") : status;
  if (!top.ok()) return top.status();
  const AdminJson before = std::exchange(last, *status);
  if (before.is_null()) return Lines();
  Lines lines = StatusLines(before, last);
  constexpr size_t kTables = 4;
  // Each has a heading, a blank line and at least one row, and the cursor needs a line too.
  const size_t room = std::max(height, 3 * kTables + 5) - 1;
  if (lines.size() > room - 3 * kTables) {
    lines.resize(room - 3 * kTables);
    lines.back() = "      (more than this window has room for)";
  }
  AddTop(*top, (room - lines.size()) / kTables - 2, lines);
  return lines;
} catch (const AdminJson::exception&) {
  return absl::UnavailableError(admin.ToString() + " answers as no carpool of this release does");
}

}  // namespace

absl::Status ShowTop(const Address& admin) {
  AdminJson last;
  if (const auto first = Frame(admin, last, 0); !first.ok()) return first.status();
  while (true) {
    std::this_thread::sleep_for(std::chrono::seconds(1));
    winsize size{};
    const bool live = ioctl(STDOUT_FILENO, TIOCGWINSZ, &size) == 0;
    const size_t height = size.ws_row == 0 ? SIZE_MAX : size.ws_row;
    const absl::StatusOr<Lines> frame = Frame(admin, last, height);
    if (!live && !frame.ok()) return frame.status();
    Lines lines = frame.value_or(Lines{std::string(frame.status().message())});
    lines.resize(std::min(lines.size(), height - 1));
    std::string text = live ? "\x1b[H" : "";
    for (const std::string& line : lines)
      text += Cut(AsText(line), size.ws_col == 0 ? SIZE_MAX : size.ws_col - 1) +
              (live ? "\x1b[K\n" : "\n");
    fmt::print("{}{}", text, live ? "\x1b[J" : "");
    if (std::fflush(stdout) != 0 || !live) return absl::OkStatus();
  }
}

}  // namespace carpool
