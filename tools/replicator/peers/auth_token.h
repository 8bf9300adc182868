// A random short-lived key, written to one address and read at another. It shows that the two are
// one memcached, that its writer may write there, and that whoever quotes its value may read there.
#pragma once

#include <sys/random.h>

#include <cstdint>
#include <functional>
#include <string>
#include <string_view>
#include <utility>

#include "proxy/runtime/check.h"
#include "proxy/runtime/memcached_client.h"
#include "tools/replicator/options.h"
#include "tools/replicator/store/item.h"

namespace carpool::replicator {

inline uint64_t RandomNumber() {
  uint64_t number = 0;
  Check(getrandom(&number, sizeof(number), 0) == sizeof(number));
  return number;
}

class AuthToken {
 public:
  // 128 random bits.
  struct Token {
    static Token Random() { return {RandomNumber(), RandomNumber()}; }
    std::string ToString() const { return std::to_string(high) + "-" + std::to_string(low); }

    uint64_t high = 0;
    uint64_t low = 0;
  };

  AuthToken(Loop& loop, const Options& options, OnReason on_failure)
      : mark_(options.mark),
        on_failure_(std::move(on_failure)),
        connection_(loop, options.timeout, on_failure_) {}

  // Writes a new token to the memcached at `address`.
  void Issue(const Address& address, std::function<void()> then) {
    token_ = Token::Random();
    secret_ = Token::Random().ToString();
    const std::string key = Key(token_);
    connection_.Open(address);
    connection_.Send(StoreRequest({.key = key, .value = secret_, .ttl = 60}, mark_), secret_);
    connection_.Expect([this, then = std::move(then)](const MemcachedClient::Answer& answer) {
      if (answer.reply.kind == ReplyKind::kMetaDone) return then();
      on_failure_("it answers " + std::string(answer.reply.line.substr(0, 100)));
    });
  }

  // Deletes the token where it was written.
  void Withdraw(std::function<void()> then) {
    const std::string key = Key(token_);
    connection_.Send(MetaRequest(Command::kMetaDelete, key));
    connection_.Expect([this, then = std::move(then)](const MemcachedClient::Answer& /*answer*/) {
      Close();
      then();
    });
  }

  void Close() { connection_.Close(); }

  Token token() const { return token_; }
  const std::string& secret() const { return secret_; }

  // Reads a token and deletes it, so that it serves once. The secret is empty if it is not there.
  static void Redeem(MemcachedClient& connection, Token token,
                     std::function<void(std::string_view secret)> then) {
    const std::string key = Key(token);
    connection.Send(MetaRequest(Command::kMetaGet, key, "v"));
    connection.Send(MetaRequest(Command::kMetaDelete, key));
    connection.Expect([then = std::move(then), secret = std::string()](const auto& answer) mutable {
      if (!answer.last) {
        secret = answer.value;
      } else {
        then(answer.reply.kind == ReplyKind::kMetaDone ? secret : std::string());
      }
    });
  }

 private:
  static std::string Key(Token token) {
    return std::string(kPrivatePrefix) + "pass:" + token.ToString();
  }

  uint32_t mark_;
  OnReason on_failure_;
  MemcachedClient connection_;
  Token token_;
  std::string secret_;
};

}  // namespace carpool::replicator
