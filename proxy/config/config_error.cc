#include "proxy/config/config_error.h"

#include <fmt/core.h>

#include <algorithm>
#include <array>
#include <utility>

namespace carpool {
namespace {

using Text = std::string_view;
constexpr size_t kNowhere = Text::npos;
constexpr size_t kLongestWord = 100;

// What word processors, chats and web pages put into text that is copied from them.
constexpr auto kLookalikes = std::to_array<std::pair<Text, Text>>({
    {"\xc2\xa0", "a non-breaking space; type a plain one"},
    {"\xe2\x80\xaf", "a non-breaking space; type a plain one"},
    {"\xe3\x80\x80", "a wide space; type a plain one"},
    {"\xe2\x80\x8b", "a zero-width space; remove it"},
    {"“", "curly quotes; type straight ones"},
    {"‘", "curly quotes; type straight ones"},
    {"–", "a dash; type a hyphen"},
    {"```", "a Markdown fence; remove it"},
    {"：", "a wide colon; type a plain one"},
});

// Without its comment and the blanks at its end.
Text Content(Text line) {
  if (line.starts_with('#')) return {};
  line = line.substr(0, line.find(" #"));
  return line.substr(0, line.find_last_not_of(" \t\r") + 1);
}

// Empty unless the line has a value that YAML would take for punctuation.
std::string MissingQuotes(Text line) {
  for (size_t start = 0; start < line.size();) {
    const size_t end = std::min(line.find_first_of(" ,", start), line.size());
    Text word = line.substr(start, std::min(end - start, kLongestWord));
    const bool is_value = line.substr(0, start).ends_with(": ");
    start = end + 1;
    if (word.find_first_of("\"'") != kNowhere) continue;
    if (word.starts_with("[[") || word.starts_with("[$")) word.remove_prefix(1);
    const bool variable = word.find("${") != kNowhere;
    while (word.ends_with(']') || std::ranges::count(word, '}') > std::ranges::count(word, '{'))
      word.remove_suffix(1);
    const bool ipv6 = word.starts_with('[') && word.find("]:") != kNowhere;
    const bool open_ended =
        is_value && word.ends_with(':') && word.find_first_of("[{") == kNowhere &&
        (end == line.size() || line[end] == ',' || word.end() != line.begin() + end);
    if (ipv6 || variable || open_ended ||
        (is_value && word.starts_with('*') && word.find(':') != kNowhere)) {
      return fmt::format("YAML needs quotes round this value: write \"{}\"", word);
    }
  }
  return "";
}

}  // namespace

absl::Status ConfigError::In(const std::string& path, std::string_view bytes) const {
  const auto report = [&](int number, Text why) {
    return absl::InvalidArgumentError(fmt::format("{}:{}: {}", path, number, why));
  };
  // Such characters also change the shape of the lines around them.
  const bool in_shape = in_syntax || !unknown_key.empty() || cause.find("expected") != kNowhere ||
                        cause.ends_with("is missing");
  for (int number = 1; !bytes.empty() && (in_shape || number <= line); ++number) {
    const Text whole = bytes.substr(0, bytes.find('\n'));
    bytes.remove_prefix(std::min(bytes.size(), whole.size() + 1));
    const Text content = Content(whole);
    for (const auto& [character, advice] : kLookalikes) {
      if ((in_shape || number == line) && content.find(character) != kNowhere)
        return report(number, fmt::format("this line has {}", advice));
    }
    if (number != line || !unknown_key.empty() || !in_shape) continue;
    if (const std::string advice = MissingQuotes(content); !advice.empty())
      return report(line, advice);
  }
  return report(line, cause);
}

}  // namespace carpool
