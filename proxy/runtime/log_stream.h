// A connection on which memcached writes lines of NAME=VALUE fields: a watcher's, or a metadump.
#pragma once

#include <charconv>
#include <concepts>
#include <string>
#include <string_view>

#include "protocol/tokens.h"
#include "proxy/runtime/line_feed.h"
#include "proxy/runtime/socket.h"

namespace carpool {

// Reads the fields of a line, in the order in which they stand.
class Fields {
 public:
  explicit Fields(std::string_view line) : rest_(line) {}

  // `name` ends in its '='. Empty if there is no such field from here on.
  std::string_view Text(std::string_view name) {
    for (std::string_view rest = rest_; !rest.empty();) {
      const std::string_view field = NextToken(rest);
      if (!field.starts_with(name)) continue;
      rest_ = rest;
      return field.substr(name.size());
    }
    return {};
  }

  // 0 if the field is missing.
  uint64_t Number(std::string_view name) {
    uint64_t number = 0;
    return ParseExact(Text(name), number) ? number : 0;
  }

  // Undoes the percent-encoding.
  void Key(std::string& key) {
    key.clear();
    const std::string_view text = Text("key=");
    for (size_t at = 0; at < text.size(); ++at) {
      auto byte = static_cast<uint8_t>(text[at]);
      if (byte == '%' && at + 2 < text.size()) {
        std::from_chars(&text[at + 1], &text[at + 1] + 2, byte, 16);
        at += 2;
      }
      key += static_cast<char>(byte);
    }
  }

 private:
  std::string_view rest_;
};

class LogStream : public Socket {
 protected:
  using Socket::Socket;
  ~LogStream() = default;

 private:
  static constexpr size_t kMaxLineBytes = 8192;

  // Without its line ending. It may close the stream, but not open it again.
  virtual void OnLine(std::string_view line) = 0;

  void Forget() final { feed_.Clear(); }

  void OnBytes(const Slice& slice) final {
    feed_.Feed(slice, [this](std::string_view& input, Block*) {
      for (size_t end = 0; open() && (end = input.find('\n')) != std::string_view::npos;) {
        const std::string_view line = input.substr(0, end);
        input.remove_prefix(end + 1);
        OnLine(line.substr(0, line.size() - (line.ends_with('\r') ? 1 : 0)));
      }
      if (open() && input.size() > kMaxLineBytes) Fail("it does not speak memcached's protocol");
      return open();
    });
  }

  LineFeed feed_;
};

}  // namespace carpool
