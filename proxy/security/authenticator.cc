#include "proxy/security/authenticator.h"

#include <openssl/crypto.h>

#include <utility>

namespace carpool {
namespace {

// Bounds the guesses on one connection, and the replies that an unauthenticated peer can leave
// unread.
constexpr int kMaxRefusals = 64;
constexpr size_t kMaxStrangersLineBytes = 16384;

}  // namespace

Authenticator::Verdict Authenticator::Read(std::string_view& input, Buffer& output) {
  using Event = RequestParser::Event;
  // The binary protocol has no such login.
  if (!parser_.inside_data() && input.starts_with('\x80')) return Verdict::kRejected;
  while (refusals_ < kMaxRefusals) {
    const Event event = parser_.Next(input);
    if (event == Event::kNeedMore)
      return input.size() > kMaxStrangersLineBytes ? Verdict::kRejected : Verdict::kNeedMore;
    if (event == Event::kClose) break;
    if (event == Event::kData || event == Event::kLastData) login_.append(parser_.text());
    if (event == Event::kData || (event == Event::kRequest && IsStore(parser_.request().command)))
      continue;
    if (Answer(event == Event::kLastData && parser_.request().command == Command::kSet, output))
      return Verdict::kAdmitted;
  }
  return Verdict::kRejected;
}

bool Authenticator::Answer(bool tries, Buffer& output) {
  const std::string login = std::exchange(login_, {});
  if (tries && Knows(login)) {
    if (!parser_.request().quiet) output.Append("STORED\r\n");
    return true;
  }
  output.Append(tries ? "CLIENT_ERROR authentication failure\r\n"
                      : "CLIENT_ERROR unauthenticated\r\n");
  ++refusals_;
  return false;
}

// The time that it takes says nothing of how much was right.
bool Authenticator::Knows(std::string_view login) const {
  bool known = false;
  for (const std::string& candidate : secrets_->logins) {
    known |= candidate.size() == login.size() &&
             CRYPTO_memcmp(candidate.data(), login.data(), login.size()) == 0;
  }
  return known;
}

}  // namespace carpool
