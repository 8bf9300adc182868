// What an operator should know about one server: why it is down, what it lacks for the routes that
// lead to it, and what is done instead. The status page shows them all, and the log each new one.
#pragma once

#include <memory>
#include <string>
#include <vector>

#include "proxy/core/routing_table.h"

namespace carpool {

class ServerNotes {
 public:
  // All three outlive it. `changed` is set whenever the notes may have.
  ServerNotes(const Topology::Server& server, const bool& caught_up, bool& changed)
      : server_(server), caught_up_(caught_up), changed_(changed) {}

  // For when the server's configuration has changed.
  void Update();
  void OnSurveyed(const ServerTraits& traits);
  void OnOverflow(const std::string& words);
  void SetSlow(bool slow);
  void OnFailure(const std::string& reason, bool was_up, int64_t unix_now);
  void OnRecovery();

  bool slow() const { return slow_; }
  // Each is a sentence about the server, without its subject. Null if there are none.
  const std::shared_ptr<const std::vector<std::string>>& all() const { return all_; }
  const std::shared_ptr<const ServerStatus::LastOutage>& last_outage() const {
    return last_outage_;
  }

 private:
  const Topology::Server& server_;
  const bool& caught_up_;
  bool& changed_;
  ServerTraits traits_;
  bool slow_ = false;
  std::string overflow_note_;
  std::string down_reason_;
  std::vector<std::string> logged_;
  std::shared_ptr<const std::vector<std::string>> all_;
  std::shared_ptr<const ServerStatus::LastOutage> last_outage_;
};

}  // namespace carpool
