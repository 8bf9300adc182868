// A pool's list of servers, and how that is kept in state_dir.
#pragma once

#include <map>
#include <optional>
#include <string>
#include <vector>

#include "proxy/config/config.h"

namespace carpool {

struct Membership {
  // The same for two lists that put every key in the same place, in whichever proxy.
  uint64_t Id() const;
  // Whether a name with dns+ stands for servers that are not known yet.
  bool unresolved() const;
  bool has_unlisted() const;
  // For two lists that reach the same servers by other addresses: whether their names differ too.
  bool ChoosesOtherPrimaries(const Membership& other) const;
  // Where the next migration goes. Shards and replicas meet in a single server, which is both. A
  // replica's name gives it its rank, so it leaves and comes back to change that.
  Membership StepTowards(const Membership& goal) const;

  bool replicated = false;
  PlacementScheme scheme;
  std::vector<ServerConfig> servers;
};

bool Lists(const std::vector<ServerConfig>& servers, const std::string& id);

// A record may only choose among the servers that this process has been told of. Otherwise any
// client could make it connect to a host of its choice, and log in there. Any other is taken as
// unlisted, if `may_lack` or the record has it so.
bool ChooseAmong(const std::vector<ServerConfig>& known, std::vector<ServerConfig>& recorded,
                 bool may_lack = false);

// Tells the keys that the lists do not all put on the same one server. They may be any client's.
std::function<bool(std::string_view key, uint64_t key_hash)> KeysThatDiffer(
    const std::vector<Membership>& lists);

// Tells the keys that the list's shards put elsewhere than on that server. Of replicas, it is all.
std::function<bool(std::string_view key)> KeysNotOn(const std::string& server,
                                                    const Membership& list);

struct PoolHistory {
  // It begins with that list.
  static PoolHistory Of(Membership list, int64_t unix_seconds);

  // Begins a migration.
  void MoveTo(Membership list);
  // Ends one where it stands, on the list with the keys.
  void DropMigration();
  // Gives the migration the ids of its two lists.
  void IdentifyLists();
  // Of its lists, and of one that waits for its turn.
  std::vector<ServerConfig> Servers(const std::optional<Membership>& goal) const;
  bool IsOfSamePool(const PoolHistory& other, const std::optional<Membership>& others_goal) const;
  // Whether it is moving keys back to a list of the other's, which has not seen them leave.
  bool IsComingBackTo(const PoolHistory& other) const;
  // Whether it keeps keys by another list, to which the other's proxies are to give way.
  bool Overtakes(const PoolHistory& other) const;
  // The same for a proxy that starts. If that is only announcing a change, generations do not
  // count.
  bool HasLeftBehind(const PoolHistory& other) const;
  // How far it has come with the migration of another that is going to its list.
  Migration::Phase PhaseOf(const PoolHistory& other) const;
  bool is_announcing() const {
    return migration && migration->phase == Migration::Phase::kAnnounced;
  }
  // The one whose servers have every key.
  Membership list_with_keys() const;
  // 0 without a migration, and from 1 on its phase.
  int phase_number() const { return migration ? 1 + static_cast<int>(migration->phase) : 0; }
  // The id of the list that has the keys, or is being given them.
  uint64_t list_in_use() const;
  // Whether requests go by this list alone.
  bool RestsOn(const Membership& list) const;

  Membership current;
  std::optional<Migration> migration;  // towards `current`
  int64_t phase_entered_at = 0;        // in Unix milliseconds
  // It grows with each migration. Between histories with as many, it is greater for the older.
  int64_t generation = 0;
};

using PoolHistories = std::map<std::string, PoolHistory>;

std::string WriteHistories(const PoolHistories& histories);
// Null if the text is damaged, or of a newer format.
std::optional<PoolHistories> ReadHistories(const std::string& text);

}  // namespace carpool
