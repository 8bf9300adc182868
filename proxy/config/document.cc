#include "proxy/config/document.h"

#include <fmt/core.h>
#include <yaml-cpp/yaml.h>

#include <algorithm>
#include <set>
#include <utility>

namespace carpool {
namespace {

int LineOf(const YAML::Mark& mark) { return std::max(mark.line, 0) + 1; }

// yaml-cpp detects the encoding, but takes a lone CR for part of the line.
std::string WithLineFeeds(std::string bytes) {
  if (bytes.find('\n') == std::string::npos) std::ranges::replace(bytes, '\r', '\n');
  return bytes;
}

}  // namespace

std::string Mistake::In(const std::string& path) const {
  return fmt::format("{}:{}: {}", path, line, cause);
}

Field::Field(const YAML::Node& node, std::string name, int line)
    : node_(std::make_shared<YAML::Node>(node)), name_(std::move(name)), line_(line) {
  const std::string& tag = node.Tag();
  if (tag.size() > 1 && !tag.starts_with("tag:yaml.org")) {
    Reject(fmt::format("the tag {} means nothing to carpool", tag));
  }
}

Field Field::Parse(const std::string& bytes) {
  try {
    std::optional<Field> root;
    for (const YAML::Node& document : YAML::LoadAll(WithLineFeeds(bytes))) {
      if (document.IsNull()) continue;
      if (root)
        throw Mistake{LineOf(document.Mark()), "a second document begins here; only one is read"};
      root = Field(document, "", LineOf(document.Mark()));
    }
    if (!root) throw Mistake{1, "the file is empty; it needs at least one pool"};
    return *root;
  } catch (const YAML::Exception& error) {
    const bool tabs = bytes.find("\n\t") != std::string::npos;
    throw Mistake{LineOf(error.mark), fmt::format("not valid YAML: {}{}", error.msg,
                                                  tabs ? " (indent with spaces, not tabs)" : "")};
  }
}

bool Field::is_map() const { return node_->IsMap(); }

std::string Field::Text() const {
  if (node_->IsNull()) Reject("the value is missing");
  if (!node_->IsScalar()) Reject("expected a single value; quote it if it has [ ], { } or ': '");
  return node_->Scalar();
}

std::vector<Field> Field::Items() const {
  if (!node_->IsSequence()) return {*this};
  if (node_->size() == 0) Reject("the list is empty");
  std::vector<Field> items;
  for (const YAML::Node& item : *node_) {
    items.push_back(Field(item, name_, item.IsNull() ? line_ : LineOf(item.Mark())));
  }
  return items;
}

std::vector<Field> Field::Entries() const {
  if (!is_map()) Reject("expected 'key: value' pairs, with a space after each colon");
  std::vector<Field> entries;
  std::set<std::string> seen;
  for (const auto& entry : *node_) {
    const int line = LineOf(entry.first.Mark());
    const std::string key = Field(entry.first, name_, line).Text();
    if (!seen.insert(key).second) throw Mistake{line, fmt::format("'{}' is given twice", key)};
    entries.push_back(Field(entry.second, key, line));
  }
  return entries;
}

std::vector<Field> Field::Entries(const std::vector<std::string>& known) const {
  std::vector<Field> entries = Entries();
  for (const Field& entry : entries) {
    if (std::ranges::count(known, entry.name_) > 0) continue;
    throw Mistake{entry.line_, fmt::format("unknown key '{}'{}; did you mean '{}'?", entry.name_,
                                           name_.empty() ? "" : " in " + name_,
                                           FindNearest(entry.name_, known).word)};
  }
  return entries;
}

void Field::Reject(const std::string& cause) const {
  throw Mistake{line_, name_.empty() ? cause : name_ + ": " + cause};
}

const Field* Find(const std::vector<Field>& entries, const std::string& name) {
  const auto entry = std::ranges::find(entries, name, &Field::name);
  return entry == entries.end() ? nullptr : &*entry;
}

}  // namespace carpool
