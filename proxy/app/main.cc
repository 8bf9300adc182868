#include <fmt/core.h>

#include <cstdio>
#include <string>

#include "proxy/admin/explanation.h"
#include "proxy/admin/terminal.h"
#include "proxy/app/config_watch.h"
#include "proxy/app/flags.h"
#include "proxy/app/invalidate.h"
#include "proxy/app/process.h"
#include "proxy/app/serve.h"
#include "proxy/app/wait.h"
#include "proxy/config/mcrouter_options.h"
#include "proxy/formats/twemproxy/conversion.h"
#include "proxy/runtime/version.h"

namespace carpool {
namespace {

// A process with no address resolves the names, and lays out the pools as a real one would.
absl::Status PrintRoute(Config config, const std::string& key) {
  if (const std::string_view fault = FaultOfKey(key); !fault.empty())
    return absl::InvalidArgumentError(std::string(fault));
  config.threads = 1;
  config.state_dir.clear();
  for (PoolConfig& pool : config.pools) pool.migrate = false;
  Process process;
  if (absl::Status status = process.Start(config, Process::Role::kTool); !status.ok())
    return status;
  fmt::print("{}", ExplainRoute(*process.table(), key, /*live=*/false));
  return absl::OkStatus();
}

void PrintCheck(const CommandLine& line, const Config& config) {
  fmt::print("{}", Describe(config));
  if (line.from_twemproxy && config.allow_flush)
    fmt::print("flush_all is passed on; --noallow_flush refuses it, as twemproxy does\n");
  if (config.mcrouter == nullptr) return;
  for (const std::string& advice : config.mcrouter->advice) fmt::print("{}\n", advice);
}

absl::Status Run(const absl::StatusOr<CommandLine>& line, std::vector<std::string> arguments) {
  if (!line.ok()) return line.status();
  if (line->help || line->version) {
    fmt::print("{}", line->help ? Usage() : fmt::format("carpool {}\n", kRelease));
    return absl::OkStatus();
  }
  if (const auto& admin = line->admin_to_wait_for) return WaitUntilSafe(*admin);
  if (const auto& admin = line->admin_to_watch) return ShowTop(*admin);
  ConfigWatch watch(line->config_path);
  const absl::StatusOr<Config> config = watch.Load();
  if (!config.ok()) return config.status();
  if (line->convert) {
    fmt::print("{}", config->mcrouter ? config->mcrouter->as_carpool_file : AsCarpoolFile(*config));
  } else if (line->check) {
    PrintCheck(*line, *config);
  }
  if (line->check || line->convert) return absl::OkStatus();
  if (const auto& key = line->key_to_route) return PrintRoute(*config, *key);
  if (line->invalidate) return Invalidate(*config, watch, BlockSignals(), line->echo);
  return Serve(*config, watch, line->takeover, Successor(std::move(arguments)));
}

}  // namespace
}  // namespace carpool

int main(int argc, char** argv) {
  // Parsing reorders them.
  std::vector<std::string> arguments(argv, argv + argc);
  const auto line = carpool::ParseCommandLine(argc, argv);
  const absl::Status status = carpool::Run(line, std::move(arguments));
  if (status.ok()) return 0;
  std::fprintf(stderr, "carpool: %s\n", std::string(status.message()).c_str());
  // 3 is what mcrouter's --validate-config says of a bad file.
  return line.ok() && line->as_mcrouter && line->check ? 3 : 1;
}
