// memcached's behaviour without its sockets or its clock. model_test.py holds it to the real one.
#pragma once

#include <cstdint>
#include <map>
#include <string>
#include <string_view>

#include "protocol/outcome.h"
#include "protocol/request_parser.h"

namespace carpool::simulation {

class Model {
 public:
  // One connection's unfinished input.
  struct Session {
    RequestParser parser{1 << 20};
    std::string input;
    std::string key;
    std::string opaque;
    std::string data;
  };

  explicit Model(uint64_t last_cas = 0) : last_cas_(last_cas) {}

  // Returns the replies to the requests that `bytes` complete.
  std::string Feed(Session& session, std::string_view bytes, int64_t unix_now);

  bool Has(const std::string& key) const { return items_.contains(key); }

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
  uint64_t last_cas_;
  int64_t now_ = 0;
};

}  // namespace carpool::simulation
