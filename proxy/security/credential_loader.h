// Reads the files that a configuration's security settings name.
#pragma once

#include <map>
#include <memory>
#include <string>

#include "absl/status/status.h"
#include "proxy/config/config.h"
#include "proxy/security/secrets.h"

namespace carpool {

class CredentialLoader {
 public:
  // Fills in the configuration's secrets. Those whose files have not changed stay the same objects,
  // so their connections are kept. No message quotes a file's contents.
  absl::Status Load(Config& config);

  // Changes whenever one of those files does.
  static std::string Fingerprint(const Config& config);

 private:
  absl::Status Load(SecurityConfig& security, bool towards_clients);

  std::map<std::string, std::weak_ptr<const Secrets>> by_fingerprint_;
};

}  // namespace carpool
