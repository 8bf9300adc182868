// A pool of mcrouter's file, and the carpool routes that reach its servers.
#pragma once

#include <optional>

#include "proxy/config/mcrouter_options.h"
#include "proxy/formats/mcrouter/pool_list.h"

namespace carpool {

class McrouterPool {
 public:
  // `all` has the pools that it may inherit from.
  McrouterPool(std::string name, const JsonField& pool, const std::optional<JsonField>& all,
               const McrouterOptions& options, const std::string& folder);

  // A route to each server.
  ChildList EachServer(PoolList& list) const;
  // One route over them all by Ch3, or nothing if no one pool of carpool's can be that.
  std::string Sharded(PoolList& list) const;

  const std::string& name() const { return name_; }
  size_t size() const { return servers_.size(); }
  const std::optional<JsonField>& weights() const { return weights_; }

 private:
  struct Server {
    std::string address;
    bool tls = false;
  };

  static Server ReadServerSpec(const JsonField& field, const std::string& folder);
  std::string Reach(PoolList& list, const std::string& name, const std::string& servers,
                    bool tls) const;

  std::string name_;
  std::vector<Server> servers_;
  std::optional<JsonField> weights_;
  int64_t timeout_ms_;
  bool keeps_prefix_ = false;
};

}  // namespace carpool
