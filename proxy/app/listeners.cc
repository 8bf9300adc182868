#include "proxy/app/listeners.h"

#include <fmt/core.h>

#include <algorithm>
#include <filesystem>
#include <utility>

namespace carpool {
namespace {

// Null if there is none.
const ListenerConfig* ListenerAt(const Config& config, const Address& address) {
  const auto found = std::ranges::find(config.listeners, address, &ListenerConfig::address);
  return found == config.listeners.end() ? nullptr : &*found;
}

// The listener that takes the place of `old`, or null.
const ListenerConfig* Replacement(const Config& running, const ListenerConfig& old,
                                  const Config& next) {
  if (const ListenerConfig* same = ListenerAt(next, old.address)) return same;
  if (running.listeners_are_alike() && next.listeners_are_alike()) return &next.listeners.front();
  // Its address has changed. Any looser match could send its clients to another cache.
  const auto moved = std::ranges::find(next.listeners, old.routes, &ListenerConfig::routes);
  return moved == next.listeners.end() ? nullptr : &*moved;
}

}  // namespace

ValueError OverrideListeners(std::string_view list, Config& config) {
  std::vector<ListenerConfig> chosen;
  if (ValueError bad = AddListeners(list, std::filesystem::current_path(),
                                    config.listeners.front().routes, chosen)) {
    return bad;
  }
  for (ListenerConfig& listener : chosen) {
    if (const ListenerConfig* known = ListenerAt(config, listener.address)) {
      listener = *known;
    } else if (!config.listeners_are_alike()) {
      return fmt::format("the file's listeners have different routes, and none is on {}",
                         listener.address.ToString());
    }
  }
  config.listeners = std::move(chosen);
  return {};
}

ValueError KeepListeners(const Config& running, Config& next) {
  std::vector<ListenerConfig> kept = running.listeners;
  bool changed = kept.size() != next.listeners.size();
  for (ListenerConfig& listener : kept) {
    const ListenerConfig* successor = Replacement(running, listener, next);
    if (successor == nullptr) {
      return fmt::format("it has no routes for {}, which stays open until a restart",
                         listener.address.ToString());
    }
    changed |= successor->address != listener.address || successor->mode != listener.mode;
    listener.routes = successor->routes;
  }
  next.listeners = std::move(kept);
  if (changed)
    next.warnings.emplace_back("'listen' has changed, which takes effect only at a restart");
  return {};
}

}  // namespace carpool
