#include "proxy/app/mcrouter_flags.h"

#include <absl/strings/str_split.h>
#include <fmt/format.h>
#include <gflags/gflags.h>

#include <algorithm>

#include "proxy/routing/routing_key.h"
#include "proxy/runtime/address.h"
#include "proxy/runtime/values.h"

namespace carpool {
namespace {

// Names with spaces between them. Those that take a value end in '='.
constexpr std::string_view kFollowedFlags =
    "port= listen-addresses= unix-domain-sock= ssl-port= config= config-file= config-str= "
    "validate-config num-proxies= route-prefix= send-invalid-route-to-default enable-flush-cmd "
    "disable-miss-on-get-errors asynclog-disable async-dir= big-value-split-threshold= "
    "big-value-hide-reply-flag server-timeout= cross-region-timeout-ms= cross-cluster-timeout-ms= "
    "within-cluster-timeout-ms= pem-cert-path= pem-key-path= pem-ca-path= server-pem-cert-path= "
    "server-pem-key-path= server-pem-ca-path= ssl-require-peer-certs ssl-verify-peers max-conns= "
    "disable-reload-configs help version";
constexpr std::string_view kIdleFlags =
    "stats-root= stats-logging-interval= log-path= debug-fifo-root= config-dump-root= "
    "timeouts-until-tko= probe-timeout-initial= probe-timeout-max= disable-tko-tracking "
    "file-observer-poll-period-ms= file-observer-sleep-before-update-ms= reconfiguration-delay-ms= "
    "big-value-batch-size= use-asynclog-version2 verbosity= managed-mode connection-limit= "
    "fibers-max-pool-size= fibers-stack-size= target-max-inflight-requests= "
    "target-max-pending-requests= proxy-max-inflight-requests= proxy-max-throttled-requests= "
    "max-client-outstanding-reqs= reset-inactive-connection-interval= keepalive-count= "
    "keepalive-interval= keepalive-idle= tcp-listen-backlog= tcp-rto-min= connect-timeout-retries= "
    "waiting-request-timeout-ms= service-name= router-name= runtime-vars-file= enable-ssl-tfo "
    "disable-failure-logging test-mode group-remote-errors "
    "max-dumped-config-age= post-reconfiguration-delay-ms= ssl-connection-cache thread-affinity "
    "target-max-shadow-requests= tls-ticket-key-seed-path= num-listening-sockets=";

// With what to do instead.
const std::map<std::string_view, std::string_view> kRefusedFlags = {
    {"allow-only-gets", "use an OperationSelectorRoute whose default_policy is an ErrorRoute"},
    {"background", "run it under a service manager"},
    {"config-params", "give the file with its macros expanded"},
    {"enable-compression", "compress in the clients"},
    {"flavor", "give the flavor's options as flags"},
    {"listen-sock-fd", "give --port, and use --takeover for upgrades"},
    {"retain-source-ip", "remove it, as clients share connections to the servers"},
};

const std::map<char, std::string> kShortFlags = {{'p', "port"},
                                                 {'f', "config-file"},
                                                 {'R', "route-prefix"},
                                                 {'t', "server-timeout"},
                                                 {'a', "async-dir"},
                                                 {'L', "log-path"},
                                                 {'r', "probe-timeout-initial"},
                                                 {'v', "verbosity"},
                                                 {'m', "managed-mode"},
                                                 {'n', "connection-limit"},
                                                 {'b', "background"},
                                                 {'h', "help"},
                                                 {'V', "version"},
                                                 {'K', "keepalive-count"},
                                                 {'i', "keepalive-interval"},
                                                 {'I', "keepalive-idle"}};

bool Lists(std::string_view list, const std::string& word) {
  return fmt::format(" {} ", list).find(" " + word + " ") != std::string::npos;
}

absl::Status BadFlag(std::string_view name, std::string_view cause) {
  return absl::InvalidArgumentError(fmt::format("--{}: {}", name, cause));
}

class McrouterFlagReader {
 public:
  absl::StatusOr<McrouterCommandLine> Read(std::span<const std::string> arguments) && {
    while (!arguments.empty() && status_.ok()) status_ = TakeFlag(arguments);
    for (const char* name : {"help", "version"}) {
      if (Has(name)) return McrouterCommandLine{.own_flags = {{name, "true"}}};
    }
    ReadRouting();
    ReadFileFlags();
    ReadListeners();
    ReadTls();
    if (!status_.ok()) return status_;
    return std::move(line_);
  }

 private:
  absl::Status TakeFlag(std::span<const std::string>& arguments) {
    const std::string word = arguments.front();
    arguments = arguments.subspan(1);
    std::string name;
    std::optional<std::string> value;
    if (word.starts_with("--")) {
      name = word.substr(2, word.find('=') - 2);
      if (word.size() > name.size() + 2) value = word.substr(name.size() + 3);
    } else if (word.size() > 1 && word[0] == '-' && kShortFlags.contains(word[1])) {
      name = kShortFlags.at(word[1]);
      if (word.size() > 2) value = word.substr(2);
    } else {
      return absl::InvalidArgumentError(fmt::format("'{}' is not a flag; see --help", word));
    }
    const bool takes_value = Lists(kFollowedFlags, name + "=") || Lists(kIdleFlags, name + "=");
    if (!takes_value && !Lists(kFollowedFlags, name) && !Lists(kIdleFlags, name))
      return TakeOtherFlag(name, value);
    if (takes_value && !value) {
      if (arguments.empty()) return BadFlag(name, "it needs a value");
      value = arguments.front();
      arguments = arguments.subspan(1);
    }
    if (!takes_value && value && name != "validate-config")
      return BadFlag(name, "it takes no value");
    if (!Lists(kFollowedFlags, takes_value ? name + "=" : name)) {
      line_.warnings.push_back(fmt::format("--{} has no meaning here", name));
    } else if (Has(name)) {
      line_.warnings.push_back(
          fmt::format("--{} is given more than once, and only the last counts", name));
    }
    given_[name] = value.value_or("");
    line_.options.flags.emplace_back(name, given_[name]);
    return absl::OkStatus();
  }

  absl::Status TakeOtherFlag(const std::string& name, const std::optional<std::string>& value) {
    if (kRefusedFlags.contains(name))
      return BadFlag(name, fmt::format("this is not supported; {}", kRefusedFlags.at(name)));
    gflags::CommandLineFlagInfo flag;
    if (!gflags::GetCommandLineFlagInfo(name.c_str(), &flag))
      return BadFlag(name, "carpool does not know this flag; see --help");
    if (!value && flag.type != "bool") return BadFlag(name, "give its value after '='");
    line_.own_flags[flag.name] = value.value_or("true");
    return absl::OkStatus();
  }

  bool Has(const std::string& name) const { return given_.contains(name); }
  std::string Value(const std::string& name) const { return Has(name) ? given_.at(name) : ""; }
  void Check(std::string_view name, const ValueError& problem) {
    if (problem) status_.Update(BadFlag(name, *problem));
  }
  // carpool's own flag has the last word.
  void Imply(const std::string& own, const std::string& value) {
    if (!value.empty()) line_.own_flags.try_emplace(own, value);
  }

  void ReadRouting() {
    McrouterOptions& options = line_.options;
    if (Has("route-prefix")) options.route_prefix = Value("route-prefix");
    // mcrouter does not insist on the last slash.
    if (!options.route_prefix.ends_with('/')) options.route_prefix += '/';
    if (!IsRoutingPrefix(options.route_prefix)) Check("route-prefix", "expected /REGION/CLUSTER/");
    options.unknown_prefix_to_default = Has("send-invalid-route-to-default");
    options.get_errors_are_misses = !Has("disable-miss-on-get-errors");
    options.allow_flush = Has("enable-flush-cmd");
    options.hides_failed_deletes = !Has("asynclog-disable");
    options.hides_big_value_flag = Has("big-value-hide-reply-flag");
    const auto read = [&](const char* name, int64_t least, int64_t most, int64_t& value) {
      if (Has(name)) Check(name, ReadWhole(Value(name), least, most, value));
    };
    const int64_t longest = kLongestPeriod / std::chrono::milliseconds(1);
    read("big-value-split-threshold", 0, INT32_MAX, options.big_value_bytes);
    read("server-timeout", 1, longest, options.timeout_ms);
    read("cross-region-timeout-ms", 0, longest, options.cross_region_timeout_ms);
    read("cross-cluster-timeout-ms", 0, longest, options.cross_cluster_timeout_ms);
    read("within-cluster-timeout-ms", 0, longest, options.within_cluster_timeout_ms);
    int64_t threads = 1;
    read("num-proxies", 1, 1024, threads);
    Imply("threads", std::to_string(threads));
    // 0 and 1 are mcrouter's words for what the descriptor limit allows.
    if (Value("max-conns") != "0" && Value("max-conns") != "1")
      Imply("max_connections", Value("max-conns"));
  }

  void ReadFileFlags() {
    if (given_.count("config") + given_.count("config-file") + given_.count("config-str") != 1)
      Check("config", "give exactly one of it, --config-file and --config-str");
    const bool names_file = Value("config").starts_with("file:");
    Imply("mcrouter_config", names_file ? Value("config").substr(5) : Value("config-file"));
    if (!names_file) line_.config_text = Value("config") + Value("config-str");
    if (Has("disable-reload-configs")) Imply("watch", "false");
    if (!Has("validate-config") || Value("validate-config") == "run") return;
    if (!Value("validate-config").empty() && Value("validate-config") != "exit")
      Check("validate-config", "expected exit or run");
    Imply("check", "true");
  }

  std::vector<std::string> Endpoints(const std::string& ports) {
    std::vector<std::string> endpoints;
    const std::string hosts = Has("listen-addresses") ? Value("listen-addresses") : "0.0.0.0";
    for (const std::string& port :
         Has(ports) ? SplitList(Value(ports)) : std::vector<std::string>()) {
      int64_t number = 0;
      Check(ports, ReadWhole(port, 0, 65535, number));
      for (const std::string& host : SplitList(hosts))
        endpoints.push_back(fmt::format("{}:{}", IsIpv6(host) ? "[" + host + "]" : host, port));
    }
    return endpoints;
  }

  void ReadListeners() {
    std::vector<std::string> endpoints = Endpoints("port");
    if (Has("unix-domain-sock")) endpoints.push_back("unix:" + Value("unix-domain-sock"));
    line_.options.plain_listeners = Has("ssl-port") ? endpoints.size() : 0;
    std::ranges::move(Endpoints("ssl-port"), std::back_inserter(endpoints));
    if (line_.own_flags.contains("listen")) {
      if (!endpoints.empty()) Check("listen", "give either it or --port");
    } else if (endpoints.empty() && !line_.own_flags.contains("check")) {
      Check("port", "it is missing");
    }
    Imply("listen", fmt::to_string(fmt::join(endpoints, ",")));
    if (Value("async-dir").empty() || endpoints.empty()) return;
    if (Has("asynclog-disable")) {
      line_.warnings.emplace_back("--async-dir has no meaning with --asynclog-disable");
      return;
    }
    // Several mcrouters may share the folder.
    std::string instance = endpoints.front();
    std::ranges::replace(instance, '/', '_');
    Imply("state_dir", Value("async-dir") + "/carpool-" + instance);
  }

  void ReadTls() {
    const auto for_clients = [&](const std::string& name) {
      return Value(Has("server-" + name) ? "server-" + name : name);
    };
    if (Has("ssl-port")) {
      if (for_clients("pem-cert-path").empty()) Check("ssl-port", "it needs --pem-cert-path");
      Imply("tls_cert", for_clients("pem-cert-path"));
      Imply("tls_key", for_clients("pem-key-path"));
    }
    if (Has("ssl-require-peer-certs")) {
      if (!Has("ssl-port") || for_clients("pem-ca-path").empty())
        Check("ssl-require-peer-certs", "it needs --ssl-port and --pem-ca-path");
      Imply("tls_client_ca", for_clients("pem-ca-path"));
    }
    Imply("server_tls_cert", Value("pem-cert-path"));
    Imply("server_tls_key", Value("pem-key-path"));
    Imply("server_tls_ca", Value("pem-ca-path"));
    if (!Has("pem-ca-path") && !Has("ssl-verify-peers") &&
        !line_.own_flags.contains("server_tls_ca"))
      Imply("server_tls_verify", "false");
  }

  std::map<std::string, std::string> given_;
  McrouterCommandLine line_;
  absl::Status status_;
};

std::string FlagLines(std::string_view list) {
  std::string lines;
  for (const std::string& name : std::vector<std::string>(absl::StrSplit(std::string(list), ' '))) {
    lines += "  --" + name;
    for (const auto& [letter, full] : kShortFlags) {
      if (full == name.substr(0, name.find('='))) lines += fmt::format("  -{}", letter);
    }
    lines += '\n';
  }
  return lines;
}

}  // namespace

absl::StatusOr<McrouterCommandLine> ParseMcrouterFlags(std::span<const std::string> arguments) {
  return McrouterFlagReader().Read(arguments);
}

std::string McrouterUsage() {
  return "carpool in mcrouter's place.\n\n  carpool mcrouter -p 5000 -f config.json\n\n"
         "These flags mean what they do to mcrouter:\n" +
         FlagLines(kFollowedFlags) + "\nThese draw a line in the log, and have no effect:\n" +
         FlagLines(kIdleFlags) + "\nIt also takes those of `carpool --help`, as --NAME=VALUE.\n";
}

}  // namespace carpool
