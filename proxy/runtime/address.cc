#include "proxy/runtime/address.h"

#include <netdb.h>
#include <sys/un.h>

#include <array>
#include <cstring>

namespace carpool {

Address::Address(const sockaddr* address, socklen_t size) : size_(size) {
  std::memcpy(&storage_, address, size);
}

std::optional<Address> Address::FromIp(const std::string& host, uint16_t port) {
  const addrinfo hints{.ai_flags = AI_NUMERICHOST | AI_NUMERICSERV, .ai_socktype = SOCK_STREAM};
  addrinfo* found = nullptr;
  if (getaddrinfo(host.c_str(), std::to_string(port).c_str(), &hints, &found) != 0) return {};
  const Address address(found->ai_addr, found->ai_addrlen);
  freeaddrinfo(found);
  return address;
}

std::optional<Address> Address::FromPath(const std::string& path) {
  sockaddr_un address{.sun_family = AF_UNIX};
  if (path.size() >= sizeof(address.sun_path)) return {};
  path.copy(address.sun_path, path.size());
  return Address(reinterpret_cast<const sockaddr*>(&address), sizeof(address));
}

std::string Address::ToString() const {
  if (family() == AF_UNIX) return reinterpret_cast<const sockaddr_un*>(&storage_)->sun_path;
  std::array<char, NI_MAXHOST> host{};
  std::array<char, NI_MAXSERV> port{};
  getnameinfo(get(), size_, host.data(), host.size(), port.data(), port.size(),
              NI_NUMERICHOST | NI_NUMERICSERV);
  const std::string ip = host.data();
  return (family() == AF_INET6 ? "[" + ip + "]" : ip) + ":" + port.data();
}

bool Address::operator==(const Address& other) const {
  return size_ == other.size_ && std::memcmp(get(), other.get(), size_) == 0;
}

}  // namespace carpool
