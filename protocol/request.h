// A memcached request as fields, whichever dialect it arrived in. Its views belong to the caller.
#pragma once

#include <array>
#include <cstddef>
#include <cstdint>
#include <string_view>

namespace carpool {

inline constexpr size_t kMaxKeyBytes = 250;
inline constexpr size_t kMaxOpaqueBytes = 31;
// memcached reads a larger TTL as a Unix time.
inline constexpr int32_t kMaxRelativeTtl = 30 * 24 * 3600;

enum class Command : uint8_t {
  kGet,
  kGets,
  kGat,
  kGats,
  kLeaseGet,
  kSet,
  kAdd,
  kReplace,
  kAppend,
  kPrepend,
  kCas,
  kLeaseSet,
  kIncr,
  kDecr,
  kTouch,
  kDelete,
  kMetaGet,
  kMetaSet,
  kMetaDelete,
  kMetaArithmetic,
  kMetaDebug,
  kMetaNoop,
  kFlushAll,
  kVersion,
  kVerbosity,
  kStats,
  kQuit,
};

inline constexpr auto kCommandNames = std::to_array<std::string_view>(
    {"get",     "gets",      "gat",     "gats",      "lease-get", "set",  "add",
     "replace", "append",    "prepend", "cas",       "lease-set", "incr", "decr",
     "touch",   "delete",    "mg",      "ms",        "md",        "ma",   "me",
     "mn",      "flush_all", "version", "verbosity", "stats",     "quit"});

constexpr std::string_view Name(Command command) {
  return kCommandNames[static_cast<size_t>(command)];
}

// get, gets, gat, gats and lease-get: several keys, answered by VALUE lines and an END.
constexpr bool IsRetrieval(Command command) { return command <= Command::kLeaseGet; }

// mcrouter's commands, which memcached does not know.
constexpr bool IsLeaseCommand(Command command) {
  return command == Command::kLeaseGet || command == Command::kLeaseSet;
}

constexpr bool IsMeta(Command command) {
  return command >= Command::kMetaGet && command <= Command::kMetaNoop;
}

// Whether a data block follows the line.
constexpr bool IsStore(Command command) {
  return (command >= Command::kSet && command <= Command::kLeaseSet) ||
         command == Command::kMetaSet;
}

// A set of meta flag letters that remembers their order, since memcached acts in that order.
class MetaFlags {
 public:
  constexpr MetaFlags() = default;
  constexpr explicit MetaFlags(std::string_view letters) {
    for (const char letter : letters) Add(letter);
  }

  constexpr bool Has(char letter) const { return (mask_ & Bit(letter)) != 0; }
  constexpr bool HasAny(std::string_view letters) const {
    return (mask_ & MetaFlags(letters).mask_) != 0;
  }
  constexpr std::string_view letters() const { return {order_.data(), count_}; }

  // Does nothing for a repeat or a byte that cannot be a flag. A request has at most 17 flags,
  // which leaves room for those that routes add.
  constexpr void Add(char letter) {
    if (Has(letter) || Bit(letter) == 0 || count_ == order_.size()) return;
    mask_ |= Bit(letter);
    order_[count_++] = letter;
  }

  constexpr MetaFlags Without(std::string_view unwanted) const {
    MetaFlags rest;
    for (const char letter : letters()) {
      if (unwanted.find(letter) == std::string_view::npos) rest.Add(letter);
    }
    return rest;
  }

 private:
  static constexpr uint64_t Bit(char letter) {
    return letter >= 'A' && letter <= 'z' ? uint64_t{1} << (letter - 'A') : 0;
  }

  uint64_t mask_ = 0;
  std::array<char, 23> order_{};
  uint8_t count_ = 0;
};

// Where a delete comes from. `md` says so in its flag P, which memcached ignores.
enum class Source : uint8_t {
  kClient,
  kBroadcast,    // another proxy, so it goes no further
  kReplication,  // the database, which has applied the change in this region
};

inline constexpr auto kSourceNames =
    std::to_array<std::string_view>({"", "broadcast", "replication"});

struct Request {
  Command command = Command::kGet;
  bool quiet = false;               // noreply, or the meta flag q
  char mode = 0;                    // M
  Source source = Source::kClient;  // P
  uint32_t value_bytes = 0;
  // Already decoded if it came in base64. The parser puts all keys of a retrieval here, separated
  // by spaces, and the argument of `stats`.
  std::string_view key;
  MetaFlags meta;
  std::string_view opaque;  // O
  uint32_t flags = 0;       // F
  int32_t ttl = 0;          // T; also the delay of flush_all
  int32_t vivify_ttl = 0;   // N
  int32_t recache_ttl = 0;  // R
  uint64_t cas = 0;         // C
  uint64_t new_cas = 0;     // E
  uint64_t delta = 1;       // D
  uint64_t initial = 0;     // J
  // For an `ms` that stands for a conditional store. If a server has no room for that, the old item
  // stays, whereas a real `ms` loses it.
  bool spares_item = false;
  // Its flag N or C is the sender's own precaution, to go without where there are no cas values.
  bool guard_is_optional = false;
  // For an append or prepend: it must not build on a placeholder, though it has no flag C.
  bool minds_placeholders = false;
};

// Whether the request leaves the item as it is, so that it may be repeated or reordered with
// other reads.
constexpr bool IsRead(const Request& request) {
  return request.command <= Command::kGets || request.command == Command::kMetaDebug ||
         (request.command == Command::kMetaGet && !request.meta.HasAny("NRT"));
}

// Whether it looks an item up, whatever else it does to it.
constexpr bool ReturnsItem(const Request& request) {
  return IsRetrieval(request.command) || request.command == Command::kMetaGet ||
         request.command == Command::kMetaDebug;
}

// Whether every item keeps its value and TTL. The request may still hand out a lease.
constexpr bool KeepsValue(const Request& request) {
  return IsRead(request) || (request.command == Command::kMetaGet && !request.meta.Has('T'));
}

// The meta request with the same effect, which can be asked for more, such as the new cas value.
// A request that has no such form, or is in it already, comes back unchanged.
Request AsMeta(const Request& request);

// A request for `command` on `key`, marked for base64 if the text protocol cannot spell the key.
Request MetaRequest(Command command, std::string_view key, std::string_view flags = {});

// A plain `delete`, or `md` for a key that needs base64 or a source that needs naming.
Request DeleteRequest(std::string_view key, Source source = Source::kClient);

// The TTL to store with, for a copy of an item that has `remaining_seconds` left (-1 is unlimited).
int32_t TtlForCopy(int64_t remaining_seconds, int64_t unix_now);

}  // namespace carpool
