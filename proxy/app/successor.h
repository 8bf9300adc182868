// Starts this program again from its file, which may be a newer one by now, to take over.
#pragma once

#include <sys/types.h>

#include <string>
#include <vector>

namespace carpool {

class Successor {
 public:
  // `arguments` are main()'s.
  explicit Successor(std::vector<std::string> arguments) : arguments_(std::move(arguments)) {}

  // If Start() made this process, the name of the one that it is to replace. Otherwise empty.
  static std::string Predecessor();

  // Does nothing while the last one is still starting. `name` is this process's.
  void Start(const std::string& name);
  // After SIGCHLD.
  void Reap();

 private:
  std::vector<std::string> arguments_;
  pid_t child_ = 0;
};

}  // namespace carpool
