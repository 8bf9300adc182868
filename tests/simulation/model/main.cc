// The model as a memcached on a loopback port. It takes -p PORT, -C and -F as memcached does, and
// --patch=N to be version 1.6.N, and --clock=SECONDS to be that far ahead. It ignores other flags.
#include <netinet/in.h>
#include <netinet/tcp.h>
#include <sys/socket.h>
#include <unistd.h>

#include <array>
#include <ctime>
#include <mutex>
#include <thread>

#include "protocol/tokens.h"
#include "tests/simulation/model/model.h"

namespace carpool::simulation {
namespace {

constexpr int kOn = 1;

void Serve(int connection, Model& model, std::mutex& mutex) {
  setsockopt(connection, IPPROTO_TCP, TCP_NODELAY, &kOn, sizeof(kOn));
  Model::Session session;
  std::array<char, 65536> bytes{};
  const auto feed = [&](size_t count) {
    const std::scoped_lock lock(mutex);
    return model.Feed(session, {bytes.data(), count}, std::time(nullptr));
  };
  for (ssize_t count = 0; (count = read(connection, bytes.data(), bytes.size())) > 0;) {
    const std::string replies = feed(count);
    send(connection, replies.data(), replies.size(), MSG_NOSIGNAL);
  }
  close(connection);
}

int Main(std::span<char*> arguments) {
  Build build;
  uint16_t port = 0;
  for (size_t i = 1; i < arguments.size(); ++i) {
    const std::string_view word = arguments[i];
    const std::string_view value = word.substr(word.find('=') + 1);
    build.has_cas &= word != "-C";
    build.flushes &= word != "-F";
    if (word.starts_with("--patch=")) ParseExact(value, build.patch);
    if (word.starts_with("--clock=")) ParseExact(value, build.clock_ahead);
    if (std::string_view(arguments[i - 1]) == "-p") ParseExact(word, port);
  }
  const int listener = socket(AF_INET, SOCK_STREAM, 0);
  if (listener < 0) return 1;
  setsockopt(listener, SOL_SOCKET, SO_REUSEADDR, &kOn, sizeof(kOn));
  const sockaddr_in address{
      .sin_family = AF_INET, .sin_port = htons(port), .sin_addr = {htonl(INADDR_LOOPBACK)}};
  if (bind(listener, reinterpret_cast<const sockaddr*>(&address), sizeof(address)) != 0 ||
      listen(listener, SOMAXCONN) != 0)
    return 1;
  Model model(0, build);
  std::mutex mutex;
  while (true) {
    const int connection = accept(listener, nullptr, nullptr);
    if (connection >= 0) std::thread(Serve, connection, std::ref(model), std::ref(mutex)).detach();
  }
}

}  // namespace
}  // namespace carpool::simulation

int main(int argc, char** argv) {
  return carpool::simulation::Main({argv, static_cast<size_t>(argc)});
}
