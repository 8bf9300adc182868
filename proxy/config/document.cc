#include "proxy/config/document.h"

#include <fmt/core.h>
#include <yaml-cpp/yaml.h>

#include <algorithm>
#include <cstdlib>
#include <iterator>
#include <set>
#include <utility>

#include "proxy/config/yaml_scan.h"
#include "proxy/runtime/log.h"

namespace carpool {
namespace {

constexpr std::string_view kVariableLetters =
    "ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz0123456789_";

// yaml-cpp detects the encoding, but takes a lone CR for part of the line.
std::string WithLineFeeds(std::string bytes) {
  if (bytes.find('\n') == std::string::npos) std::ranges::replace(bytes, '\r', '\n');
  return bytes;
}

}  // namespace

Field::Field(const YAML::Node& node, std::string name, int line, Positions aliased)
    : node_(std::make_shared<YAML::Node>(node)),
      name_(std::move(name)),
      line_(line),
      aliased_(std::move(aliased)) {
  const std::string& tag = node.Tag();
  if (tag.size() > 1 && !tag.starts_with("tag:yaml.org")) {
    Reject(fmt::format("the tag {} means nothing to carpool", tag));
  }
}

Field Field::Parse(const std::string& bytes) {
  try {
    const std::string text = WithLineFeeds(bytes);
    const auto aliased = std::make_shared<const std::set<int>>(ScanYaml(text));
    std::optional<Field> root;
    for (const YAML::Node& document : YAML::LoadAll(text)) {
      if (document.IsNull()) continue;
      if (root)
        throw ConfigError{LineOf(document.Mark()),
                          "a second document begins here; only one is read"};
      root = Field(document, "", LineOf(document.Mark()), aliased);
    }
    if (!root) throw ConfigError{1, "the file is empty; it needs at least one pool"};
    return *root;
  } catch (const YAML::Exception& error) {
    const bool tabs = bytes.find("\n\t") != std::string::npos;
    throw ConfigError{.line = LineOf(error.mark),
                      .cause = fmt::format("not valid YAML: {}{}", error.msg,
                                           tabs ? " (indent with spaces, not tabs)" : ""),
                      .in_syntax = true};
  }
}

bool Field::is_map() const { return node_->IsMap(); }

bool Field::is_aliased() const { return aliased_->contains(node_->Mark().pos); }

const std::string& Field::Scalar() const {
  if (node_->IsNull()) Reject("the value is missing");
  if (!node_->IsScalar()) Reject("expected a single value; quote it if it has [ ], { } or ': '");
  return node_->Scalar();
}

std::string Field::Text() const {
  std::string text;
  std::string_view rest = Scalar();
  for (size_t start = 0; (start = rest.find("${")) != std::string_view::npos;) {
    text += rest.substr(0, start);
    const bool escaped = rest.substr(0, start).ends_with('$');
    rest.remove_prefix(start + 2);
    if (escaped) {
      text += '{';
      continue;
    }
    const std::string variable(rest.substr(0, rest.find_first_not_of(kVariableLetters)));
    if (variable.empty() || !rest.substr(variable.size()).starts_with('}')) {
      Reject("write a variable as ${NAME}, and a plain ${ as $${");
    }
    const char* value = secure_getenv(variable.c_str());
    if (value == nullptr) Reject(fmt::format("the environment has no variable {}", variable));
    text += value;
    rest.remove_prefix(variable.size() + 1);
  }
  return text.append(rest);
}

std::vector<Field> Field::Items() const {
  if (!node_->IsSequence()) return {*this};
  if (node_->size() == 0) Reject("the list is empty");
  std::vector<Field> items;
  for (const YAML::Node& item : *node_) {
    items.push_back(Field(item, name_, item.IsNull() ? line_ : LineOf(item.Mark()), aliased_));
  }
  return items;
}

std::vector<Field> Field::Entries() const {
  if (!is_map()) Reject("expected 'key: value' pairs, with a space after each colon");
  std::vector<Field> entries;
  std::vector<Field> merged;
  std::set<std::string> seen;
  for (const auto& entry : *node_) {
    const int line = LineOf(entry.first.Mark());
    const std::string key = Field(entry.first, name_, line, aliased_).Scalar();
    const Field value(entry.second, key, line, aliased_);
    if (key == "<<") {
      for (const Field& source : value.Items())
        std::ranges::move(source.Entries(), std::back_inserter(merged));
    } else if (seen.insert(key).second) {
      entries.push_back(value);
    } else {
      throw ConfigError{line, fmt::format("'{}' is given twice", key)};
    }
  }
  std::ranges::copy_if(merged, std::back_inserter(entries),
                       [&](const Field& entry) { return seen.insert(entry.name_).second; });
  return entries;
}

std::vector<Field> Field::Entries(const std::vector<std::string>& known) const {
  std::vector<Field> entries;
  for (const Field& entry : Entries()) {
    if (std::ranges::count(known, entry.name_) > 0) {
      entries.push_back(entry);
    } else if (!name_.empty() || !entry.is_aliased()) {
      throw ConfigError{
          entry.line_,
          fmt::format("unknown key '{}'{}; did you mean '{}'?", entry.name_,
                      name_.empty() ? "" : " in " + name_, FindNearest(entry.name_, known).word),
          entry.name_};
    }
  }
  return entries;
}

bool Field::Has(const std::string& key) const {
  return is_map() && Find(Entries(), key) != nullptr;
}

Field Field::Get(const std::string& key) const {
  const std::vector<Field> entries = Entries();
  const Field* entry = Find(entries, key);
  if (entry == nullptr) Reject(fmt::format("'{}' is missing", key));
  return *entry;
}

std::string Field::AsJson() const {
  const auto quoted = [](std::string_view text) {
    std::string json = "\"";
    for (const char letter : AsText(text))
      json.append(letter == '"' || letter == '\\' ? "\\" : "") += letter;
    return json + '"';
  };
  if (node_->IsNull()) return "null";
  if (node_->IsScalar()) return quoted(Text());
  if (node_->size() == 0) return is_map() ? "{}" : "[]";
  std::string json;
  for (const Field& part : is_map() ? Entries() : Items())
    json += (json.empty() ? "" : ",") + (is_map() ? quoted(part.name_) + ":" : "") + part.AsJson();
  return is_map() ? "{" + json + "}" : "[" + json + "]";
}

void Field::Reject(const std::string& cause) const {
  throw ConfigError{line_, name_.empty() ? cause : name_ + ": " + cause};
}

bool IsTemplate(const Field& entry, std::initializer_list<const char*> vital) {
  return entry.is_aliased() &&
         std::ranges::none_of(vital, [&](const char* key) { return entry.Has(key); });
}

const Field* Find(const std::vector<Field>& entries, const std::string& name) {
  const auto entry = std::ranges::find(entries, name, &Field::name);
  return entry == entries.end() ? nullptr : &*entry;
}

const Field& Require(const std::vector<Field>& entries, std::string_view name) {
  const Field* entry = Find(entries, std::string(name));
  if (entry == nullptr)
    throw ConfigError{entries.front().line(), fmt::format("'{}' is missing", name)};
  return *entry;
}

}  // namespace carpool
