#include "proxy/config/yaml_scan.h"

#include <yaml-cpp/emitterstyle.h>
#include <yaml-cpp/eventhandler.h>
#include <yaml-cpp/mark.h>
#include <yaml-cpp/parser.h>

#include <map>
#include <sstream>
#include <utility>
#include <vector>

#include "proxy/config/config_error.h"

namespace carpool {
namespace {

constexpr size_t kMaxValues = 300'000;
constexpr const char* kTooManyValues = "the file has more than 300,000 values";
constexpr int kMaxOpenBrackets = 1000;

// The scanner keeps every token inside a pair of brackets before the parser sees the first.
void CheckPunctuation(const std::string& text) {
  int line = 1;
  int open = 0;
  size_t separators = 0;
  for (const char byte : text) {
    line += static_cast<int>(byte == '\n');
    if (byte == '[' || byte == '{') ++open;
    if ((byte == ']' || byte == '}') && open > 0) --open;
    if (open > kMaxOpenBrackets) throw ConfigError{line, "too many brackets are open"};
    if (std::string_view("[]{},").find(byte) != std::string_view::npos &&
        ++separators > 2 * kMaxValues)
      throw ConfigError{line, kTooManyValues};
  }
}

class YamlScanner final : public YAML::EventHandler {
 public:
  std::set<int> aliased;

 private:
  using Mark = YAML::Mark;
  using Anchor = YAML::anchor_t;

  struct Value {
    Anchor anchor;
    int position;
    size_t values;  // before it while it is open, and then within it
  };

  void OnDocumentStart(const Mark& mark) override {
    // The parser makes an empty document of a token that it cannot use, and does not move on.
    if (std::exchange(document_start_, mark.pos) == mark.pos) {
      throw ConfigError{LineOf(mark),
                        "not valid YAML: a stray comma or other mark stands outside all brackets"};
    }
    anchored_.clear();
  }
  void OnDocumentEnd() override {}

  void OnNull(const Mark& mark, Anchor anchor) override {
    Begin(mark, anchor);
    End();
  }
  void OnScalar(const Mark& mark, const std::string& /*tag*/, Anchor anchor,
                const std::string& /*value*/) override {
    OnNull(mark, anchor);
  }
  void OnAlias(const Mark& mark, Anchor anchor) override {
    const auto found = anchored_.find(anchor);
    if (found == anchored_.end())
      throw ConfigError{LineOf(mark), "an alias stands inside its own anchor"};
    aliased.insert(found->second.position);
    Count(mark, found->second.values);
  }
  void OnSequenceStart(const Mark& mark, const std::string& /*tag*/, Anchor anchor,
                       YAML::EmitterStyle::value /*style*/) override {
    Begin(mark, anchor);
  }
  void OnSequenceEnd() override { End(); }
  void OnMapStart(const Mark& mark, const std::string& /*tag*/, Anchor anchor,
                  YAML::EmitterStyle::value /*style*/) override {
    Begin(mark, anchor);
  }
  void OnMapEnd() override { End(); }

  void Begin(const Mark& mark, Anchor anchor) {
    open_.push_back({anchor, mark.pos, values_});
    Count(mark, 1);
  }

  void End() {
    Value value = open_.back();
    open_.pop_back();
    value.values = values_ - value.values;
    if (value.anchor != YAML::NullAnchor) anchored_.emplace(value.anchor, value);
  }

  void Count(const Mark& mark, size_t values) {
    values_ += values;
    if (values_ > kMaxValues) throw ConfigError{LineOf(mark), kTooManyValues};
  }

  int document_start_ = -1;
  size_t values_ = 0;
  std::vector<Value> open_;
  std::map<Anchor, Value> anchored_;
};

}  // namespace

std::set<int> ScanYaml(const std::string& text) {
  CheckPunctuation(text);
  std::istringstream input(text);
  YAML::Parser parser(input);
  YamlScanner surveyor;
  while (parser.HandleNextDocument(surveyor)) {
  }
  return std::move(surveyor.aliased);
}

}  // namespace carpool
