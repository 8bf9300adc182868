// A YAML document, read strictly: every value knows its line, and whatever is not of the shape that
// its reader expects is thrown as a ConfigError.
#pragma once

#include <yaml-cpp/node/node.h>

#include <algorithm>
#include <memory>
#include <set>
#include <span>
#include <string>
#include <vector>

#include "proxy/config/config_error.h"
#include "proxy/config/settings.h"
#include "proxy/runtime/values.h"

namespace carpool {

// A value, with the key that it stands under.
class Field {
 public:
  // The root of `bytes`, which are UTF-8, UTF-16 or UTF-32, with any line ends.
  static Field Parse(const std::string& bytes);

  const std::string& name() const { return name_; }
  int line() const { return line_; }
  bool is_map() const;
  // Whether an alias refers to it, so that it may be there for that alone.
  bool is_aliased() const;

  // With the environment's value for each ${NAME}.
  std::string Text() const;
  // The elements of a list, or the value itself if it is none.
  std::vector<Field> Items() const;
  // The entries of a map, under any keys, with those that `<<` merges in.
  std::vector<Field> Entries() const;
  // The entries of a map whose keys must be among `known`. At the root, others that are aliased
  // are left out.
  std::vector<Field> Entries(const std::vector<std::string>& known) const;

  // Whether it is a map with this key.
  bool Has(const std::string& key) const;
  // The entry of a map that must have this key.
  Field Get(const std::string& key) const;

  // With every single value as a string.
  std::string AsJson() const;

  [[noreturn]] void Reject(const std::string& cause) const;
  void Check(const ValueError& problem) const {
    if (problem) Reject(*problem);
  }

 private:
  using Positions = std::shared_ptr<const std::set<int>>;

  Field(const YAML::Node& node, std::string name, int line, Positions aliased);

  const std::string& Scalar() const;

  // Behind a pointer, because assigning to a YAML::Node changes the document.
  std::shared_ptr<const YAML::Node> node_;
  std::string name_;
  int line_;
  Positions aliased_;
};

template <typename Target>
void AddNames(std::span<const Setting<Target>> settings, std::vector<std::string>& names) {
  for (const Setting<Target>& setting : settings) names.emplace_back(setting.name);
}

// Reads the field into `target`, if it is one of these settings.
template <typename Target>
void Apply(std::span<const Setting<Target>> settings, const Field& field, Target& target) {
  const auto setting = std::ranges::find(settings, field.name(), &Setting<Target>::name);
  if (setting != settings.end()) field.Check(setting->read(field.Text(), target));
}

// Whether the entry is only there to be merged into others, since it has none of the `vital` keys.
bool IsTemplate(const Field& entry, std::initializer_list<const char*> vital);

// The entry with this name, or null.
const Field* Find(const std::vector<Field>& entries, const std::string& name);
// The same for one that must be there, among entries of which there is at least one.
const Field& Require(const std::vector<Field>& entries, std::string_view name);

}  // namespace carpool
