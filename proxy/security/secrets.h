// The contents of one side's certificate, key and password files. Threads share it, and none
// changes it.
#pragma once

#include <openssl/types.h>

#include <memory>
#include <string>
#include <vector>

namespace carpool {

struct Secrets {
  std::shared_ptr<SSL_CTX> tls;     // null for plain text
  std::string server_name;          // to expect in certificates, if not each server's host
  std::vector<std::string> logins;  // as they are sent: "USER PASSWORD"
};

}  // namespace carpool
