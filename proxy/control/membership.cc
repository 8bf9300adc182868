#include "proxy/control/membership.h"

#include <algorithm>
#include <cctype>
#include <cmath>
#include <iomanip>
#include <sstream>

#include "balancer/hash.h"

namespace carpool {
namespace {

constexpr std::string_view kHeading = "carpool pools 1 ";
// The last field of a server's line, unless that is 0.
constexpr int kAllAddresses = 1;
constexpr int kUnlisted = 2;
// Of a generation. It is more than any Unix time.
constexpr int64_t kPerMigration = int64_t{1} << 33;

void WriteList(std::ostream& out, const PlacementScheme& scheme,
               const std::vector<ServerConfig>& servers) {
  out << Name(scheme.distribution) << ' ' << Name(scheme.hash) << ' '
      << std::quoted(scheme.hash_tag) << ' ' << servers.size() << '\n';
  for (const ServerConfig& it : servers) {
    const int kind = it.unlisted ? kUnlisted : static_cast<int>(it.all_addresses);
    out << std::quoted(it.host) << ' ' << it.port << ' ' << it.weight << ' ' << std::quoted(it.name)
        << ' ' << std::quoted(it.found_as) << ' ' << kind << '\n';
  }
}

template <typename Enum>
void ReadEnum(std::istream& in, const auto& names, Enum& value) {
  std::string word;
  in >> word;
  const auto* found = std::ranges::find(names, word);
  if (found == names.end()) return in.setstate(std::ios::failbit);
  value = static_cast<Enum>(found - names.begin());
}

void ReadList(std::istream& in, PlacementScheme& scheme, std::vector<ServerConfig>& servers) {
  ReadEnum(in, kDistributionNames, scheme.distribution);
  ReadEnum(in, kKeyHashNames, scheme.hash);
  size_t count = 0;
  for (in >> std::quoted(scheme.hash_tag) >> count; in && count > 0; --count) {
    ServerConfig& it = servers.emplace_back();
    int kind = 0;
    in >> std::quoted(it.host) >> it.port >> it.weight >> std::quoted(it.name) >>
        std::quoted(it.found_as) >> kind;
    it.all_addresses = kind == kAllAddresses;
    it.unlisted = kind == kUnlisted;
  }
}

bool IsPlain(const std::string& host) {
  return !host.empty() && host.size() < 256 &&
         std::ranges::all_of(
             host,
             [](unsigned char it) {
               return std::isalnum(it) != 0 ||
                      std::string_view("._-:/%").find(it) != std::string_view::npos;
             });
}

// Null if it has no shards, or a client has forged it.
std::shared_ptr<const Placement> PlacementOf(const Membership& list) {
  if (list.replicated || list.servers.empty() || list.servers.size() > kMaxPoolServers) return {};
  std::vector<Placement::Member> members;
  for (const ServerConfig& server : list.servers) {
    if (server.weight < 1 || server.weight > kMaxWeight) return {};
    members.push_back({PlacedAs(server, list.scheme.distribution), server.weight});
  }
  return std::make_shared<Placement>(members, list.scheme);
}

// The generation of its list in use, and that list.
std::pair<int64_t, uint64_t> Standing(const PoolHistory& history) {
  return {history.generation - (history.is_announcing() ? kPerMigration : 0),
          history.list_in_use()};
}

bool GoesByNeither(const PoolHistory& history, const PoolHistory& other) {
  const uint64_t list = history.list_in_use();
  return list != other.list_in_use() && list != other.current.Id();
}

}  // namespace

bool Lists(const std::vector<ServerConfig>& servers, const std::string& id) {
  return std::ranges::count(servers, id, &ServerConfig::id) > 0;
}

bool ChooseAmong(const std::vector<ServerConfig>& known, std::vector<ServerConfig>& recorded,
                 bool may_lack) {
  if (recorded.empty() || recorded.size() > kMaxPoolServers) return false;
  for (ServerConfig& server : recorded) {
    const auto same = std::ranges::find(known, server.id(), &ServerConfig::id);
    const bool lacks = same == known.end() || same->unlisted;
    if (server.weight < 1 || server.weight > kMaxWeight ||
        (lacks && (!(may_lack || server.unlisted) || !IsPlain(server.host))))
      return false;
    server = {.host = lacks ? server.host : same->host,
              .port = lacks ? server.port : same->port,
              .weight = server.weight,
              .name = server.name,
              .zone = lacks ? "" : same->zone,
              .found_as = lacks ? "" : same->found_as,
              .unlisted = lacks};
  }
  return true;
}

uint64_t Membership::Id() const {
  if (servers.size() == 1) return Hash(servers.front().address());
  std::vector<ServerConfig> list;
  list.reserve(servers.size());
  for (const ServerConfig& it : servers)
    list.push_back({.host = it.host,
                    .port = it.port,
                    .weight = it.weight,
                    .name = replicated && it.name == it.address() ? "" : it.name});
  const Distribution by = scheme.distribution;
  if (by == Distribution::kRendezvous || by == Distribution::kKetama ||
      by == Distribution::kModula) {
    std::ranges::sort(list, {}, [](const ServerConfig& it) { return it.id() + " " + it.name; });
  }
  std::ostringstream text;
  WriteList(text, scheme, list);
  if (replicated) text << "replicas";
  return Hash(text.str());
}

bool Membership::unresolved() const {
  return std::ranges::any_of(servers, &ServerConfig::all_addresses);
}

bool Membership::has_unlisted() const {
  return std::ranges::any_of(servers, &ServerConfig::unlisted);
}

bool Membership::ChoosesOtherPrimaries(const Membership& other) const {
  if (!replicated || !other.replicated || servers.size() < 2 ||
      servers.size() != other.servers.size() || unresolved() || other.unresolved())
    return false;
  const auto is_shared = [&](const ServerConfig& it) { return Lists(other.servers, it.id()); };
  const auto name = [&](const ServerConfig& it) { return PlacedAs(it, scheme.distribution); };
  return std::ranges::none_of(servers, is_shared) &&
         !std::ranges::is_permutation(servers, other.servers, {}, name, name);
}

Membership Membership::StepTowards(const Membership& goal) const {
  if (servers.size() == 1 || goal.servers.empty() || (!replicated && !goal.replicated)) return goal;
  Membership step = goal;
  std::erase_if(step.servers, [&](const ServerConfig& it) {
    const auto same = std::ranges::find(servers, it.id(), &ServerConfig::id);
    return same != servers.end() &&
           PlacedAs(*same, scheme.distribution) != PlacedAs(it, scheme.distribution);
  });
  if (replicated == goal.replicated && !step.servers.empty()) return step;
  const auto lone = std::ranges::min_element(goal.servers, {}, [this](const ServerConfig& it) {
    return std::pair(!Lists(servers, it.id()), it.id());
  });
  return {replicated, goal.scheme, {*lone}};
}

PoolHistory PoolHistory::Of(Membership list, int64_t unix_seconds) {
  return {.current = std::move(list), .generation = -unix_seconds};
}

void PoolHistory::MoveTo(Membership list) {
  migration = {.old_servers = current.servers, .old_scheme = current.scheme};
  current = std::move(list);
  generation += kPerMigration;
}

void PoolHistory::DropMigration() {
  if (migration && migration->phase < Migration::Phase::kHandedOver) generation -= kPerMigration;
  current = list_with_keys();
  migration.reset();
}

Membership PoolHistory::list_with_keys() const {
  if (!migration || migration->phase >= Migration::Phase::kHandedOver) return current;
  return {current.replicated, migration->old_scheme, migration->old_servers};
}

void PoolHistory::IdentifyLists() {
  if (!migration) return;
  migration->old_id =
      Membership{current.replicated, migration->old_scheme, migration->old_servers}.Id();
  migration->new_id = current.Id();
}

std::vector<ServerConfig> PoolHistory::Servers(const std::optional<Membership>& goal) const {
  std::vector<ServerConfig> all = current.servers;
  if (goal) all.insert(all.end(), goal->servers.begin(), goal->servers.end());
  if (migration)
    all.insert(all.end(), migration->old_servers.begin(), migration->old_servers.end());
  return all;
}

bool PoolHistory::IsOfSamePool(const PoolHistory& other,
                               const std::optional<Membership>& others_goal) const {
  // Shards and replicas on the same servers are two pools, unless one comes from the other.
  const bool is_akin =
      current.replicated == other.current.replicated ||
      (others_goal && current.replicated == others_goal->replicated) ||
      (generation != other.generation && (generation - other.generation) % kPerMigration == 0);
  // With no address in common, they reach the same servers in another way.
  return is_akin && std::ranges::any_of(other.Servers(others_goal),
                                        [own = Servers({})](const ServerConfig& it) {
                                          return Lists(own, it.id());
                                        });
}

bool PoolHistory::IsComingBackTo(const PoolHistory& other) const {
  if (!migration || RestsOn(current) || generation - other.generation < kPerMigration / 2)
    return false;
  const bool has_same = other.migration && other.migration->old_id == migration->old_id &&
                        other.current.Id() == current.Id();
  return !has_same && (current.Id() == other.current.Id() || current.Id() == other.list_in_use());
}

bool PoolHistory::Overtakes(const PoolHistory& other) const {
  return IsComingBackTo(other) ||
         (GoesByNeither(*this, other) && Standing(*this) > Standing(other));
}

bool PoolHistory::HasLeftBehind(const PoolHistory& other) const {
  return Overtakes(other) || (other.is_announcing() && GoesByNeither(*this, other));
}

Migration::Phase PoolHistory::PhaseOf(const PoolHistory& other) const {
  // One with fewer migrations has merely started on that list.
  if (!other.migration || other.generation - generation >= kPerMigration / 2)
    return Migration::Phase::kAnnounced;
  if (!migration) return Migration::Phase::kSweeping;
  return migration->old_id == other.migration->old_id ? migration->phase
                                                      : Migration::Phase::kAnnounced;
}

uint64_t PoolHistory::list_in_use() const {
  return migration && is_announcing() ? migration->old_id : current.Id();
}

bool PoolHistory::RestsOn(const Membership& list) const {
  return current.Id() == list.Id() &&
         (!migration || migration->phase == Migration::Phase::kSweeping);
}

std::function<bool(std::string_view, uint64_t)> KeysThatDiffer(
    const std::vector<Membership>& lists) {
  struct Homes {
    std::shared_ptr<const Placement> placement;
    std::vector<std::string> ids;
  };
  const auto all_keys = [](std::string_view /*key*/, uint64_t /*key_hash*/) { return true; };
  std::vector<Homes> all;
  for (const Membership& list : lists) {
    Homes& homes = all.emplace_back(Homes{PlacementOf(list)});
    if (homes.placement == nullptr) return all_keys;
    for (const ServerConfig& server : list.servers) homes.ids.push_back(server.address());
  }
  return [all = std::move(all)](std::string_view key, uint64_t key_hash) {
    const auto home = [&](const Homes& it) -> const std::string& {
      return it.ids[it.placement->Pick(key, key_hash)];
    };
    return std::ranges::adjacent_find(all, std::ranges::not_equal_to(), home) != all.end();
  };
}

std::function<bool(std::string_view)> KeysNotOn(const std::string& server, const Membership& list) {
  return [server, list, placement = PlacementOf(list)](std::string_view key) {
    return placement == nullptr || list.servers[placement->Pick(key, Hash(key))].id() != server;
  };
}

std::string WriteHistories(const PoolHistories& histories) {
  std::ostringstream out;
  for (const auto& [name, history] : histories) {
    out << std::quoted(name) << ' ' << history.current.replicated << ' ' << history.phase_number()
        << ' ' << history.generation << '\n';
    WriteList(out, history.current.scheme, history.current.servers);
    if (!history.migration) continue;
    WriteList(out, history.migration->old_scheme, history.migration->old_servers);
    out << std::fixed << std::setprecision(3)
        << static_cast<double>(history.phase_entered_at) / 1000 << '\n';
  }
  return std::string(kHeading) + std::to_string(Hash(out.str())) + "\n" + out.str();
}

std::optional<PoolHistories> ReadHistories(const std::string& text) {
  const std::string body = text.substr(std::min(text.find('\n'), text.size() - 1) + 1);
  if (!text.starts_with(std::string(kHeading) + std::to_string(Hash(body)) + "\n")) return {};
  PoolHistories histories;
  std::istringstream in(body);
  for (std::string name; in >> std::quoted(name);) {
    PoolHistory& history = histories[name];
    int phase = 0;
    in >> history.current.replicated >> phase;
    if (in.peek() == ' ') in >> history.generation;
    history.generation = std::clamp(history.generation, INT64_MIN / 2, INT64_MAX / 2);
    ReadList(in, history.current.scheme, history.current.servers);
    if (phase < 0 || phase > 1 + static_cast<int>(Migration::Phase::kSweeping)) return {};
    if (phase != 0) {
      Migration& migration =
          history.migration.emplace(Migration{.phase = static_cast<Migration::Phase>(phase - 1)});
      ReadList(in, migration.old_scheme, migration.old_servers);
      double seconds = 0;
      in >> seconds;
      history.phase_entered_at = std::llround(std::clamp(seconds, 0.0, 1e12) * 1000);
    }
    if (!in) return {};
  }
  return histories;
}

}  // namespace carpool
