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

  bool replicated = false;
  PlacementScheme scheme;
  std::vector<ServerConfig> servers;
};

// A record may only choose among the servers that this process has been told of. Otherwise any
// client could make it connect to a host of its choice, and log in there. Any other is taken as
// unlisted, if `may_lack` or the record has it so.
bool ChooseAmong(const std::vector<ServerConfig>& known, std::vector<ServerConfig>& recorded,
                 bool may_lack = false);

// Tells the keys that the lists do not all put on the same one server. They may be any client's.
std::function<bool(std::string_view key, uint64_t key_hash)> KeysThatDiffer(
    const std::vector<Membership>& lists);

struct PoolHistory {
  // Gives the migration the ids of its two lists.
  void IdentifyLists();
  bool NamesAnyOf(const std::vector<ServerConfig>& servers) const;
  // Whether requests go by this list alone.
  bool RestsOn(const Membership& list) const;

  Membership current;
  std::optional<Migration> migration;  // towards `current`
  int64_t phase_entered_at = 0;        // in Unix milliseconds
};

using PoolHistories = std::map<std::string, PoolHistory>;

std::string WriteHistories(const PoolHistories& histories);
// Null if the text is damaged, or of a newer format.
std::optional<PoolHistories> ReadHistories(const std::string& text);

}  // namespace carpool
