// Answers a client until it has logged in, as memcached's -Y does: with a `set` of any key, whose
// value is a user and a password with a space between them.
#pragma once

#include <cstdint>
#include <memory>
#include <string>
#include <string_view>

#include "protocol/request_parser.h"
#include "proxy/runtime/buffer.h"
#include "proxy/security/secrets.h"

namespace carpool {

class Authenticator {
 public:
  enum class Verdict : uint8_t { kNeedMore, kAdmitted, kRejected };

  explicit Authenticator(std::shared_ptr<const Secrets> secrets) : secrets_(std::move(secrets)) {}

  // Takes what it can off `input`. What follows the login stays there.
  Verdict Read(std::string_view& input, Buffer& output);
  bool inside_request() const { return parser_.inside_data(); }

 private:
  static constexpr size_t kMaxLoginBytes = 1024;

  // Returns whether the request that has just ended admits the client.
  bool Answer(bool tries, Buffer& output);
  bool Knows(std::string_view login) const;

  std::shared_ptr<const Secrets> secrets_;
  RequestParser parser_{kMaxLoginBytes};
  std::string login_;
  int refusals_ = 0;
};

}  // namespace carpool
