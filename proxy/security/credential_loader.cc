#include "proxy/security/credential_loader.h"

#include <fmt/core.h>
#include <openssl/err.h>
#include <openssl/sha.h>
#include <openssl/ssl.h>

#include <algorithm>

#include "absl/status/statusor.h"

namespace carpool {
namespace {

std::string FingerprintOf(const SecurityConfig& security) {
  std::string all = fmt::format("{} {} {}\n", security.tls, security.verify, security.name);
  for (const std::string& path : {security.cert, security.key, security.ca, security.auth_file}) {
    const std::string bytes = path.empty() ? "" : ReadSmallFile(path).value_or("");
    all += fmt::format("{} {}\n{}", path, bytes.size(), bytes);
  }
  std::string digest(SHA256_DIGEST_LENGTH, '\0');
  SHA256(reinterpret_cast<const uint8_t*>(all.data()), all.size(),
         reinterpret_cast<uint8_t*>(digest.data()));
  return digest;
}

absl::Status ReadLogins(const std::string& path, std::vector<std::string>& logins) {
  const absl::StatusOr<std::string> bytes = ReadSmallFile(path);
  if (!bytes.ok()) return bytes.status();
  std::string_view rest = *bytes;
  if (rest.starts_with("\xef\xbb\xbf")) rest.remove_prefix(3);
  for (int number = 1; !rest.empty(); ++number) {
    std::string line(rest.substr(0, rest.find('\n')));
    rest.remove_prefix(std::min(rest.size(), line.size() + 1));
    if (line.ends_with('\r')) line.pop_back();
    if (line.empty()) continue;
    const size_t colon = line.find(':');
    if (colon == 0 || colon >= line.size() - 1 || line.size() > 512 ||
        line.find_first_of(std::string_view(" \0", 2)) != std::string::npos) {
      return absl::InvalidArgumentError(
          fmt::format("{}:{}: expected USER:PASSWORD, in UTF-8 and with no space", path, number));
    }
    line[colon] = ' ';
    logins.push_back(std::move(line));
  }
  return logins.empty() ? absl::InvalidArgumentError(path + ": there is no USER:PASSWORD in it")
                        : absl::OkStatus();
}

absl::Status BlameFile(const std::string& path, std::string_view role) {
  const char* reason = ERR_reason_error_string(ERR_peek_error());
  ERR_clear_error();
  if (const auto bytes = ReadSmallFile(path); !bytes.ok()) return bytes.status();
  return absl::InvalidArgumentError(fmt::format("{}: cannot use it as {}: {}", path, role,
                                                reason == nullptr ? "not PEM" : reason));
}

absl::Status SetUpTls(const SecurityConfig& security, bool towards_clients, SSL_CTX* tls) {
  SSL_CTX_set_min_proto_version(tls, TLS1_2_VERSION);
  SSL_CTX_set_options(tls, SSL_OP_NO_RENEGOTIATION);
  SSL_CTX_set_mode(tls, SSL_MODE_RELEASE_BUFFERS);
  // Tickets resume sessions without a cache that reactors would have to lock.
  SSL_CTX_set_session_cache_mode(tls, SSL_SESS_CACHE_OFF);
  SSL_CTX_set_session_id_context(tls, reinterpret_cast<const uint8_t*>("carpool"), 7);
  // An encrypted key is an error, and not a prompt on the terminal.
  SSL_CTX_set_default_passwd_cb(tls, [](char*, int, int, void*) { return -1; });
  if (!security.cert.empty()) {
    const std::string& key = security.key.empty() ? security.cert : security.key;
    if (SSL_CTX_use_certificate_chain_file(tls, security.cert.c_str()) != 1)
      return BlameFile(security.cert, "a certificate");
    if (SSL_CTX_use_PrivateKey_file(tls, key.c_str(), SSL_FILETYPE_PEM) != 1 ||
        SSL_CTX_check_private_key(tls) != 1) {
      return BlameFile(key, "the certificate's unencrypted key");
    }
  }
  if (!security.ca.empty() && SSL_CTX_load_verify_file(tls, security.ca.c_str()) != 1)
    return BlameFile(security.ca, "an authority");
  // An authority that is named is trusted, though it may not be a root.
  if (!security.ca.empty())
    X509_VERIFY_PARAM_set_flags(SSL_CTX_get0_param(tls), X509_V_FLAG_PARTIAL_CHAIN);
  if (security.ca.empty() && !towards_clients) SSL_CTX_set_default_verify_paths(tls);
  if (towards_clients ? !security.ca.empty() : security.verify) {
    SSL_CTX_set_verify(tls, SSL_VERIFY_PEER | SSL_VERIFY_FAIL_IF_NO_PEER_CERT, nullptr);
  }
  return absl::OkStatus();
}

// A setting that would be ignored would leave connections less safe than they look.
absl::Status CheckPool(const PoolConfig& pool,
                       std::map<std::string, const PoolConfig*>& by_server) {
  const SecurityConfig& security = pool.upstream.security;
  const auto reject = [&](std::string_view cause) {
    return absl::InvalidArgumentError(fmt::format("pool '{}': {}", pool.name, cause));
  };
  if (!security.tls && !(security.cert + security.key + security.ca + security.name).empty()) {
    return reject("its TLS settings need server_tls");
  }
  if (!security.key.empty() && security.cert.empty())
    return reject("server_tls_key needs server_tls_cert");
  if (pool.upstream.udp && (security.tls || !security.auth_file.empty()))
    return reject("UDP has neither TLS nor authentication");
  for (const ServerConfig& server : pool.servers) {
    const PoolConfig& other = *by_server.try_emplace(server.id(), &pool).first->second;
    if (other.upstream.security != security) {
      return reject(fmt::format("pool '{}' reaches {} with other security settings", other.name,
                                server.id()));
    }
  }
  return absl::OkStatus();
}

}  // namespace

absl::Status CredentialLoader::Load(Config& config) {
  std::erase_if(by_fingerprint_, [](const auto& entry) { return entry.second.expired(); });
  SecurityConfig& clients = config.security;
  clients.tls = !clients.cert.empty();
  if (!clients.tls && !(clients.key + clients.ca).empty())
    return absl::InvalidArgumentError("tls_key and tls_client_ca need tls_cert");
  absl::Status status = Load(clients, /*towards_clients=*/true);
  std::map<std::string, const PoolConfig*> by_server;
  for (PoolConfig& pool : config.pools) {
    status.Update(Load(pool.upstream.security, /*towards_clients=*/false));
    status.Update(CheckPool(pool, by_server));
  }
  return status;
}

absl::Status CredentialLoader::Load(SecurityConfig& security, bool towards_clients) {
  if (!security.tls && security.auth_file.empty()) return absl::OkStatus();
  std::weak_ptr<const Secrets>& known =
      by_fingerprint_[FingerprintOf(security) + (towards_clients ? "c" : "s")];
  security.secrets = known.lock();
  if (security.secrets != nullptr) return absl::OkStatus();
  Secrets secrets{.server_name = security.name};
  absl::Status status;
  if (!security.auth_file.empty()) status = ReadLogins(security.auth_file, secrets.logins);
  if (security.tls) {
    secrets.tls.reset(SSL_CTX_new(towards_clients ? TLS_server_method() : TLS_client_method()),
                      SSL_CTX_free);
    if (secrets.tls == nullptr) return absl::InternalError("cannot set up OpenSSL");
    status.Update(SetUpTls(security, towards_clients, secrets.tls.get()));
  }
  if (status.ok()) known = security.secrets = std::make_shared<Secrets>(std::move(secrets));
  return status;
}

std::string CredentialLoader::Fingerprint(const Config& config) {
  std::string all;
  const auto add = [&](const SecurityConfig& security) {
    if (security.tls || !(security.cert + security.auth_file).empty())
      all += FingerprintOf(security);
  };
  add(config.security);
  for (const PoolConfig& pool : config.pools) add(pool.upstream.security);
  return all;
}

}  // namespace carpool
