#include "proxy/formats/twemproxy/conversion.h"

#include <fmt/core.h>
#include <yaml-cpp/emitter.h>

#include <chrono>
#include <string_view>

namespace carpool {
namespace {

// In quotes only where YAML needs them.
std::string Scalar(const std::string& text) {
  YAML::Emitter emitter;
  return (emitter << text).c_str();
}

std::string Quoted(std::string text) {
  for (size_t at = 0; (at = text.find("${", at)) != std::string::npos; at += 3)
    text.insert(at, "$");
  YAML::Emitter emitter;
  return (emitter << YAML::DoubleQuoted << text).c_str();
}

std::string InMilliseconds(Duration duration) {
  return fmt::format("{}ms", duration / std::chrono::milliseconds(1));
}

std::string ListenerLines(const ListenerConfig& listener) {
  std::string lines = fmt::format("  - address: {}\n", Quoted(listener.address.ToString()));
  if (listener.mode != 0) lines += fmt::format("    mode: \"{:04o}\"\n", listener.mode);
  return lines + fmt::format("    routes:\n      - pool: {}\n", Scalar(listener.routes[0].pool));
}

std::string PoolLines(const PoolConfig& pool) {
  std::string lines = fmt::format("  {}:\n", Scalar(pool.name));
  const auto add = [&](std::string_view key, const auto& value) {
    lines += fmt::format("    {}: {}\n", key, value);
  };
  const UpstreamConfig defaults;
  add("distribution", Name(pool.scheme.distribution));
  add("hash", Name(pool.scheme.hash));
  if (!pool.scheme.hash_tag.empty()) add("hash_tag", Quoted(pool.scheme.hash_tag));
  if (pool.auto_eject) {
    add("auto_eject", true);
    add("eject_for", InMilliseconds(pool.eject_for));
  }
  add("timeout", InMilliseconds(pool.upstream.timeout));
  if (pool.upstream.deadline != defaults.deadline) {
    add("deadline", InMilliseconds(pool.upstream.deadline));
  }
  if (pool.upstream.connections != defaults.connections) {
    add("connections", pool.upstream.connections);
  }
  lines += "    servers:\n";
  for (const ServerConfig& server : pool.servers) {
    lines += fmt::format("      - {{address: {}, weight: {}, name: {}}}\n", Quoted(server.id()),
                         server.weight, Quoted(server.name));
  }
  return lines;
}

}  // namespace

std::string AsCarpoolFile(const Config& config) {
  std::string text =
      "# Keys follow a server's name and weight, whatever its address.\n"
      "# twemproxy refuses flush_all. For the same, add: allow_flush: false\nlisten:\n";
  for (const ListenerConfig& listener : config.listeners) text += ListenerLines(listener);
  text += "pools:\n";
  for (const PoolConfig& pool : config.pools) text += PoolLines(pool);
  return text;
}

}  // namespace carpool
