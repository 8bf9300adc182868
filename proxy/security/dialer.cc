#include "proxy/security/dialer.h"

#include <fmt/core.h>

#include <cerrno>

#include "proxy/security/tls_stream.h"

namespace carpool {

StreamPtr Dialer::Dial(Engine& engine, const Address& address, const Peer& peer) {
  secrets_ = peer.secrets;
  answer_.clear();
  refused_ = false;
  const bool logs_in = secrets_ != nullptr && !secrets_->logins.empty();
  StreamPtr stream =
      ConnectSecurely(engine, address, secrets_.get(), peer.host, logs_in ? *this : owner_);
  stream_ = stream.get();
  return stream;
}

std::string Dialer::Explain(int error) const {
  return refused_ ? "it does not take the login in server_auth_file" : stream_->Explain(error);
}

// The login is an ordinary set, which a server that asks for none would store for anyone to read.
// With a TTL in the past it does not.
void Dialer::OnConnect() {
  const std::string& login = secrets_->logins.front();
  stream_->output().Append(fmt::format("set carpool:login 0 -1 {}\r\n{}\r\n", login.size(), login));
  stream_->Flush(Stream::Notice::kWhenConvenient);
}

void Dialer::OnReceive(const Slice& slice) {
  constexpr std::string_view kWelcome = "STORED\r\n";
  answer_.append(slice.bytes.substr(0, kWelcome.size() + 1));
  refused_ = !kWelcome.starts_with(answer_);
  if (refused_) return owner_.OnEnd(EACCES);
  if (answer_ != kWelcome) return;
  stream_->set_handler(owner_);
  owner_.OnConnect();
}

}  // namespace carpool
