#include "proxy/formats/mcrouter/json_field.h"

#include <fmt/core.h>

#include <algorithm>
#include <cmath>
#include <map>
#include <set>

namespace carpool {
namespace {

constexpr int kMaxJsonDepth = 100;

constexpr std::string_view kMacroAdvice =
    "macros are not supported; give carpool the expanded file, which a running mcrouter prints for "
    "`get __mcrouter__.preprocessed_config`";

// What to do instead, for the keys that mcrouter routes by and carpool does not. Empty for others.
std::string_view AdviceForKey(std::string_view key) {
  static const std::map<std::string_view, std::string_view> kAdvice = {
      {"additional_fanout", "remove it, and set --connections"},
      {"bucketize", "remove it; the keys will move"},
      {"enable_compression", "remove it, and compress in the clients"},
      {"enable_lease_pairing", "use `leases` in carpool's own file"},
      {"failover_limit", "put `rates` on the PoolRoute that takes the failovers"},
      {"failover_policy", "remove it, to try the children in order"},
      {"failover_tag", "remove it; keys then keep their names on every child"},
      {"key_fraction_range_rv", "give key_fraction_range, and change the file to change it"},
      {"keys_to_shadow", "give key_fraction_range"},
      {"max_outstanding", "remove it; carpool's window limits what is in flight"},
      {"requests_fraction", "give key_fraction_range"},
      {"settings", "give failover_errors"},
      {"shadow_policy", "remove it, for the default policy"},
      {"shard_splits", "remove it; the keys will move"},
      {"slow_warmup", "use a WarmUpRoute"},
      {"tags", "give weights"},
      {"total_buckets", "remove it; the keys will move"},
      {"weights", "remove it; only a pool or a hash takes weights"},
  };
  const auto found = kAdvice.find(key);
  return found == kAdvice.end() ? "" : found->second;
}

// If one begins there.
void BlankComment(std::string& text, size_t at) {
  size_t after = std::string::npos;
  if (text.compare(at, 2, "//") == 0) after = std::min(text.find('\n', at), text.size());
  if (text.compare(at, 2, "/*") == 0) {
    const size_t end = text.find("*/", at + 2);
    if (end == std::string::npos) throw JsonError{"not valid JSON: a comment never ends"};
    after = end + 2;
  }
  if (after == std::string::npos) return;
  std::replace_if(&text[at], &text[after], [](char byte) { return byte != '\n'; }, ' ');
}

// Turns comments and trailing commas into spaces, so that errors keep their lines and columns.
void BlankExtensions(std::string& text) {
  size_t last = 0;  // the last byte that was neither a space nor in a comment
  bool trails_value = false;
  for (size_t at = 0; at < text.size(); ++at) {
    BlankComment(text, at);
    const char byte = text[at];
    if (std::isspace(static_cast<uint8_t>(byte)) != 0) continue;
    if ((byte == ']' || byte == '}') && trails_value) text[last] = ' ';
    trails_value = byte == ',' && text[last] != '[' && text[last] != '{';
    last = at;
    if (byte != '"') continue;
    for (++at; at < text.size() && text[at] != '"';) at += text[at] == '\\' ? 2 : 1;
  }
}

void RefuseMacro(const std::string& text) {
  if (text.starts_with('@') || std::ranges::count(text, '%') > 1)
    throw JsonError{fmt::format("'{}': {}", text, kMacroAdvice)};
}

}  // namespace

Json ParseMcrouterJson(std::string text, JsonWarnings& warnings) {
  BlankExtensions(text);
  std::vector<std::set<std::string>> keys;
  const auto look = [&](int depth, Json::parse_event_t event, const Json& value) {
    using Event = Json::parse_event_t;
    if (depth > kMaxJsonDepth) throw JsonError{"the JSON is nested too deeply"};
    if (event == Event::object_start) keys.emplace_back();
    if (event == Event::object_end) keys.pop_back();
    if (!value.is_string()) return true;
    const auto& word = value.get_ref<const std::string&>();
    RefuseMacro(word);
    if (event == Event::key && depth == 1 && (word == "macros" || word == "consts"))
      throw JsonError{fmt::format("{}: {}", word, kMacroAdvice)};
    if (event == Event::key && !keys.back().insert(word).second)
      warnings.push_back(fmt::format("'{}' is given twice, and only the last counts", word));
    return true;
  };
  try {
    return Json::parse(text, look);
  } catch (const Json::exception& error) {
    const std::string what = error.what();
    throw JsonError{"not valid JSON:" + what.substr(what.find(']') + 1)};
  }
}

std::string QuoteForYaml(std::string text) {
  for (size_t at = 0; (at = text.find("${", at)) != std::string::npos; at += 3)
    text.insert(at, "$");
  return Json(text).dump(-1, ' ', false, Json::error_handler_t::replace);
}

std::string JsonField::Text() const {
  if (!value_->is_string()) Reject("expected a string");
  return value_->get<std::string>();
}

bool JsonField::Bool() const {
  if (!value_->is_boolean()) Reject("expected true or false");
  return value_->get<bool>();
}

double JsonField::Number(double least, double most) const {
  if (!value_->is_number() || value_->get<double>() < least || value_->get<double>() > most)
    Reject(fmt::format("expected a number from {} to {}", least, most));
  return value_->get<double>();
}

int64_t JsonField::Whole(int64_t least, int64_t most) const {
  const double number = Number(least, most);
  if (number != std::floor(number)) Reject("expected a whole number");
  return static_cast<int64_t>(number);
}

JsonField JsonField::Below(const Json& value, std::string name, const std::string& step) const {
  JsonField field(value, *warnings_);
  field.name_ = std::move(name);
  field.place_ = place_ + step;
  return field;
}

std::vector<JsonField> JsonField::Items() const {
  if (!value_->is_array()) Reject("expected a list");
  std::vector<JsonField> items;
  for (const Json& item : *value_)
    items.push_back(Below(item, name_, fmt::format("[{}]", items.size())));
  return items;
}

std::vector<JsonField> JsonField::Entries() const {
  if (!value_->is_object()) Reject("expected an object");
  std::vector<JsonField> entries;
  for (const auto& [key, value] : value_->get_ref<const Json::object_t&>())
    entries.push_back(Below(value, key, (place_.empty() ? "" : ".") + key));
  return entries;
}

std::optional<JsonField> JsonField::Find(const std::string& key) const {
  for (const JsonField& entry : Entries()) {
    if (entry.name_ == key) return entry;
  }
  return {};
}

JsonField JsonField::Get(const std::string& key) const {
  const std::optional<JsonField> entry = Find(key);
  if (!entry) Reject(fmt::format("'{}' is missing", key));
  return *entry;
}

void JsonField::Takes(std::vector<std::string_view> keys) const {
  keys.insert(keys.end(), {"type", "name"});
  for (const JsonField& entry : Entries()) {
    if (std::ranges::count(keys, entry.name_) > 0) continue;
    const std::string_view advice = AdviceForKey(entry.name_);
    if (!advice.empty() && entry.value() != false && entry.value() != "default")
      entry.Reject(fmt::format("this is not supported; {}", advice));
    entry.Warn("this has no effect");
  }
}

}  // namespace carpool
