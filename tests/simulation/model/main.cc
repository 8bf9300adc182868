// The model as a memcached on standard input and output, for model_test.py.
#include <unistd.h>

#include <array>
#include <cstdio>
#include <ctime>

#include "tests/simulation/model/model.h"

int main() {
  carpool::simulation::Model model;
  carpool::simulation::Model::Session session;
  std::array<char, 4096> bytes{};
  for (ssize_t count = 0; (count = read(STDIN_FILENO, bytes.data(), bytes.size())) > 0;) {
    const std::string replies =
        model.Feed(session, {bytes.data(), static_cast<size_t>(count)}, std::time(nullptr));
    std::fwrite(replies.data(), 1, replies.size(), stdout);
    std::fflush(stdout);
  }
}
