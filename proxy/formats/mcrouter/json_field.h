// mcrouter's JSON, read strictly: every value knows its place, and whatever is not of the shape
// that its reader expects is thrown as a JsonError.
#pragma once

#include <nlohmann/json.hpp>
#include <optional>
#include <string>
#include <string_view>
#include <vector>

namespace carpool {

struct JsonError {
  std::string message;
};

using Json = nlohmann::ordered_json;
using JsonWarnings = std::vector<std::string>;

// It takes comments and trailing commas, and refuses macros.
Json ParseMcrouterJson(std::string text, JsonWarnings& warnings);

// A string in quotes that carpool's own file reads back unchanged.
std::string QuoteForYaml(std::string text);

// The document and the warnings outlive it.
class JsonField {
 public:
  JsonField(const Json& value, JsonWarnings& warnings) : value_(&value), warnings_(&warnings) {}

  const Json& value() const { return *value_; }
  const std::string& name() const { return name_; }

  std::string Text() const;
  bool Bool() const;
  double Number(double least, double most) const;
  int64_t Whole(int64_t least, int64_t most) const;
  std::vector<JsonField> Items() const;
  std::vector<JsonField> Entries() const;
  std::optional<JsonField> Find(const std::string& key) const;
  JsonField Get(const std::string& key) const;
  // For what a short form stands for.
  JsonField InPlace(const Json& value) const { return Below(value, name_, ""); }

  // Of its other keys, it refuses those that would change routing and warns of the rest.
  void Takes(std::vector<std::string_view> keys) const;

  void Warn(const std::string& cause) const { warnings_->push_back(Placed(cause)); }
  [[noreturn]] void Reject(const std::string& cause) const { throw JsonError{Placed(cause)}; }

 private:
  JsonField Below(const Json& value, std::string name, const std::string& step) const;
  std::string Placed(const std::string& cause) const {
    return place_.empty() ? cause : place_ + ": " + cause;
  }

  const Json* value_;
  JsonWarnings* warnings_;
  std::string name_;
  std::string place_;  // as routes[0].route.children[2]
};

}  // namespace carpool
