// memcached's behaviour without its sockets or its clock. model_test.py holds it to the real one.
#pragma once

#include <cstdint>
#include <functional>
#include <map>
#include <string>
#include <string_view>

#include "protocol/outcome.h"
#include "protocol/request_parser.h"

namespace carpool::simulation {

// How one memcached differs from another.
struct Build {
  int patch = 18;           // of version 1.6
  bool has_cas = true;      // no -C
  bool flushes = true;      // no -F
  int64_t clock_ahead = 0;  // in seconds
};

class Model {
 public:
  static constexpr size_t kItemBytes = 1 << 20;

  // One connection's unfinished input.
  struct Session {
    RequestParser parser{kItemBytes};
    std::string input;
    std::string key;
    std::string opaque;
    std::string data;
    std::string line;
    // If set, it is told each command that is run, the start of its data, and its reply.
    std::function<void(const std::string&)> trace;
  };

  explicit Model(uint64_t last_cas = 0, Build build = {}) : build_(build), last_cas_(last_cas) {}

  // Returns the replies to the requests that `bytes` complete.
  std::string Feed(Session& session, std::string_view bytes, int64_t unix_now);

  bool Has(const std::string& key) const { return items_.contains(key); }
  const Build& build() const { return build_; }
  // Whether it has ever read the data block of an `ms` as a command.
  bool ran_value() const { return ran_value_; }

 private:
  struct Item {
    std::string value;
    uint32_t flags = 0;
    uint64_t cas = 0;
    int64_t expires = 0;  // 0 for never
    bool stale = false;
    bool leased = false;
  };
  struct Answer {
    Outcome outcome;
    std::string body;
  };

  // Returns whether this build does not take the request as a newer or older one would.
  bool Misreads(Session& session, std::string_view line, std::string& replies);
  std::string Report(std::string_view topic) const;
  uint64_t NextCas() { return build_.has_cas ? ++last_cas_ : 0; }
  std::string Dump() const;
  void Run(const Session& session, const Request& request, std::string& replies);
  void Execute(const Request& request, const std::string& data, std::string& replies);
  Answer Get(const Request& request);
  Answer Store(const Request& request, const std::string& data);
  Answer Delete(const Request& request);
  Answer Count(const Request& request);
  Answer Show(const Item& item) const;
  Item* Find(std::string_view key);
  Item& Put(std::string_view key, std::string value, uint32_t flags, int64_t expires);
  int64_t Expiry(int32_t ttl) const;

  std::map<std::string, Item, std::less<>> items_;
  Build build_;
  bool ran_value_ = false;
  uint64_t last_cas_;
  int64_t now_ = 0;
  int64_t started_ = INT64_MAX;  // at its first request
};

}  // namespace carpool::simulation
