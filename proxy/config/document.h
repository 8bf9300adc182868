// A YAML document, read strictly: every value knows its line, and whatever is not of the shape that
// its reader expects is a mistake. Like yaml-cpp, it reports by exception; a file's reader
// turns that into a status.
#pragma once

#include <yaml-cpp/node/node.h>

#include <algorithm>
#include <memory>
#include <optional>
#include <span>
#include <string>
#include <vector>

#include "proxy/config/settings.h"
#include "proxy/config/values.h"

namespace carpool {

struct Mistake {
  int line;
  std::string cause;

  // PATH:LINE: cause
  std::string In(const std::string& path) const;
};

// A value, with the key that it stands under.
class Field {
 public:
  // The root of `bytes`, which are UTF-8, UTF-16 or UTF-32, with any line ends.
  static Field Parse(const std::string& bytes);

  const std::string& name() const { return name_; }
  int line() const { return line_; }
  bool is_map() const;

  std::string Text() const;
  // The elements of a list, or the value itself if it is none.
  std::vector<Field> Items() const;
  // The entries of a map, under any keys.
  std::vector<Field> Entries() const;
  // The entries of a map whose keys must be among `known`.
  std::vector<Field> Entries(const std::vector<std::string>& known) const;

  [[noreturn]] void Reject(const std::string& cause) const;
  void Check(const Complaint& complaint) const {
    if (complaint) Reject(*complaint);
  }

 private:
  Field(const YAML::Node& node, std::string name, int line);

  // Behind a pointer, because assigning to a YAML::Node changes the document.
  std::shared_ptr<const YAML::Node> node_;
  std::string name_;
  int line_;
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

// The entry with this name, or null.
const Field* Find(const std::vector<Field>& entries, const std::string& name);

}  // namespace carpool
