// A socket address: IPv4, IPv6 or the path of a Unix socket.
#pragma once

#include <sys/socket.h>

#include <cstdint>
#include <optional>
#include <string>

namespace carpool {

class Address {
 public:
  Address() = default;
  Address(const sockaddr* address, socklen_t size);

  // Null unless `host` is a numeric address.
  static std::optional<Address> FromIp(const std::string& host, uint16_t port);
  // Null if the path is too long for a socket.
  static std::optional<Address> FromPath(const std::string& path);

  const sockaddr* get() const { return reinterpret_cast<const sockaddr*>(&storage_); }
  socklen_t size() const { return size_; }
  int family() const { return storage_.ss_family; }

  // 127.0.0.1:11211, [::1]:11211 or the path.
  std::string ToString() const;

  bool operator==(const Address& other) const;

 private:
  sockaddr_storage storage_{};
  socklen_t size_ = 0;
};

// For a numeric address.
inline bool IsIpv6(const std::string& ip) { return ip.find(':') != std::string::npos; }

}  // namespace carpool
