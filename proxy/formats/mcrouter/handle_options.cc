#include "proxy/formats/mcrouter/handle_options.h"

#include <fmt/format.h>

#include <map>
#include <set>

namespace carpool {
namespace {

constexpr const char* kGetCommands = "get, gets, gat, gats";
constexpr const char* kUpdateCommands = "set, add, replace, append, prepend, cas";

std::string WeightKeys(const JsonField& field, size_t children) {
  std::vector<double> weights;
  for (const JsonField& item : field.Items()) weights.push_back(item.Number(0, 1));
  if (weights.size() != children)
    field.Warn(
        fmt::format("there are {} for {} servers; a missing one is 0.5", weights.size(), children));
  weights.resize(children, 0.5);
  return fmt::format(", weights: [{}]", fmt::join(weights, ", "));
}

std::string ErrorKinds(const JsonField& list) {
  static const std::map<std::string, std::string_view> kKinds = {
      {"tko", "down"},          {"connect_error", "down"},        {"connect_timeout", "down"},
      {"timeout", "timeout"},   {"deadline_exceeded", "timeout"}, {"busy", "busy"},
      {"try_again", "busy"},    {"res_try_again", "busy"},        {"shutdown", "busy"},
      {"local_error", "error"}, {"remote_error", "error"}};
  std::set<std::string_view> kinds;
  for (const JsonField& item : list.Items()) {
    const auto kind = kKinds.find(item.Text());
    if (kind == kKinds.end()) item.Reject(fmt::format("'{}' is not a failover error", item.Text()));
    kinds.insert(kind->second);
  }
  return kinds.empty() ? "none" : fmt::format("[{}]", fmt::join(kinds, ", "));
}

}  // namespace

std::string HashKeys(const std::optional<JsonField>& hash, std::optional<JsonField> pool_weights,
                     size_t children) {
  std::optional<JsonField> function = hash;
  std::string name = pool_weights ? "WeightedCh3" : "Ch3";
  std::optional<JsonField> weights = std::move(pool_weights);
  std::string keys;
  if (hash && !hash->value().is_string()) {
    function = hash->Find("hash_func");
    if (const auto own = hash->Find("weights")) weights = own;
    if (const auto salt = hash->Find("salt")) keys = ", salt: " + QuoteForYaml(salt->Text());
  }
  if (function) {
    name = function->Text();
    if (name != "Ch3" && name != "Crc32" && name != "WeightedCh3")
      function->Reject(
          fmt::format("the hash '{}' is not supported; use Ch3, WeightedCh3 or Crc32, and expect "
                      "the keys to move",
                      name));
    if (name == "WeightedCh3" && !weights) function->Reject("WeightedCh3 needs 'weights'");
  }
  if (weights && name == "WeightedCh3") return keys + WeightKeys(*weights, children);
  if (weights) weights->Warn("this has no effect, as hash_func is not WeightedCh3");
  return name == "Crc32" ? keys + ", function: crc32" : keys;
}

std::string FailoverErrorKeys(const JsonField& handle) {
  const std::optional<JsonField> errors = handle.Find("failover_errors");
  if (!errors) return "";
  if (!errors->value().is_object()) return ", errors: " + ErrorKinds(*errors);
  errors->Takes({"gets", "updates", "deletes"});
  std::vector<std::string> entries;
  for (const auto& [group, commands] :
       {std::pair("gets", kGetCommands), {"updates", kUpdateCommands}, {"deletes", "delete"}}) {
    if (const auto list = errors->Find(group))
      entries.push_back(fmt::format("\"{}\": {}", commands, ErrorKinds(*list)));
  }
  return fmt::format(", errors: {{{}}}", fmt::join(entries, ", "));
}

std::string RateKeys(const JsonField& rates) {
  rates.Takes(
      {"gets_rate", "gets_burst", "sets_rate", "sets_burst", "deletes_rate", "deletes_burst"});
  std::vector<std::string> limits;
  for (const auto& [group, commands] : {std::pair<std::string, const char*>("gets", kGetCommands),
                                        {"sets", kUpdateCommands},
                                        {"deletes", "delete"}}) {
    const std::optional<JsonField> burst = rates.Find(group + "_burst");
    if (!burst && !rates.Find(group + "_rate")) continue;
    const JsonField rate = rates.Get(group + "_rate");
    limits.push_back(fmt::format("{{commands: [{}], rate: {:f}, burst: {:f}}}", commands,
                                 rate.Number(0.001, 1e12),
                                 burst.value_or(rate).Number(0.001, 1e12)));
  }
  if (limits.empty()) rates.Reject("give gets_rate, sets_rate or deletes_rate");
  return fmt::format(", limits: [{}], per_thread: true, quiet: true", fmt::join(limits, ", "));
}

}  // namespace carpool
