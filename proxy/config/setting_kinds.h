// Makes the rows of the tables of settings. `path` is the members that lead to the value.
#pragma once

#include <fmt/core.h>

#include <chrono>
#include <string>
#include <utility>

#include "proxy/config/settings.h"

namespace carpool {

template <typename Target, typename Value>
Target TargetOf(Value Target::* member);

template <auto first, auto... rest>
struct Member {
  using Target = decltype(TargetOf(first));
  using Row = Setting<Target>;
  using Text = std::string_view;

  static auto& In(auto& target) { return ((target.*first).*....*rest); }
  static std::string Show(const Target& it) { return fmt::format("{}", In(it)); }

  static constexpr Row Bool(Text name) {
    return {name, [](Text text, Target& it) { return ReadBool(text, In(it)); }, Show};
  }
  // 0 stands for "not set" where it cannot be asked for.
  template <int64_t least, int64_t most>
  static constexpr Row Count(Text name) {
    return {name, [](Text text, Target& it) { return ReadCount(text, least, most, In(it)); },
            [](const Target& it) { return std::cmp_less(In(it), least) ? "" : Show(it); }};
  }
  static constexpr Row Percent(Text name) {
    return {name, [](Text text, Target& it) { return ReadNumber(text, 0, 100, In(it)); }, Show};
  }
  template <int64_t least_ms, int64_t most_ms = kLongestPeriod / std::chrono::milliseconds(1)>
  static constexpr Row Time(Text name) {
    using std::chrono::milliseconds;
    return {name,
            [](Text text, Target& it) {
              return ReadDuration(text, milliseconds(least_ms), milliseconds(most_ms), In(it));
            },
            [](const Target& it) { return DurationText(In(it)); }};
  }
  static constexpr Row Period(Text name) { return Time<1>(name); }
  template <int32_t least>
  static constexpr Row Ttl(Text name) {
    return {name, [](Text text, Target& it) { return ReadTtl(text, least, In(it)); },
            [](const Target& it) { return Show(it) + "s"; }};
  }
  static constexpr Row File(Text name) {
    return {name, [](Text text, Target& it) { return ReadFileName(text, In(it)); }, Show};
  }
  static constexpr Row Word(Text name) {
    return {name,
            [](Text text, Target& it) {
              In(it) = text;
              return text.empty() ? ValueError("it is empty") : ValueError();
            },
            Show};
  }
  template <uint16_t default_port>
  static constexpr Row TcpAddress(Text name) {
    return {
        name,
        [](Text text, Target& it) { return ReadTcpAddress(text, default_port, In(it).emplace()); },
        [](const Target& it) {
          const std::optional<Address>& address = In(it);
          return address ? address->ToString() : "";
        }};
  }
  // `names` are in the order of the values. An empty one cannot be asked for.
  template <const auto& names>
  static constexpr Row Choice(Text name) {
    return {name, [](Text text, Target& it) { return ReadChoice(text, names, In(it)); },
            [](const Target& it) { return std::string(names[static_cast<size_t>(In(it))]); }};
  }
};

}  // namespace carpool
