#include "proxy/app/successor.h"

#include <fmt/core.h>
#include <spawn.h>
#include <sys/wait.h>
#include <unistd.h>

#include <algorithm>
#include <cstdlib>
#include <system_error>

#include "proxy/runtime/log.h"

namespace carpool {
namespace {

// The first address in the file may have changed since the old process read it.
constexpr const char* kPredecessorVariable = "CARPOOL_PREDECESSOR";

std::vector<char*> AsPointers(std::vector<std::string>& words) {
  std::vector<char*> pointers;
  pointers.reserve(words.size() + 1);
  for (std::string& word : words) pointers.push_back(word.data());
  pointers.push_back(nullptr);
  return pointers;
}

}  // namespace

std::string Successor::Predecessor() {
  const char* name = secure_getenv(kPredecessorVariable);
  return name == nullptr ? "" : name;
}

void Successor::Start(const std::string& name) {
  if (child_ != 0) return LogWarning("SIGUSR2 is ignored, since a new process is starting already");
  const std::string assignment = std::string(kPredecessorVariable) + "=";
  std::vector<std::string> environment = {assignment + name};
  for (char** variable = environ; *variable != nullptr; ++variable) {
    if (!std::string_view(*variable).starts_with(assignment)) environment.emplace_back(*variable);
  }
  if (std::ranges::count(arguments_, "--takeover") == 0) arguments_.emplace_back("--takeover");
  LogInfo(fmt::format("starting {} to take over", arguments_[0]));
  const int error = posix_spawnp(&child_, arguments_[0].c_str(), nullptr, nullptr,
                                 AsPointers(arguments_).data(), AsPointers(environment).data());
  if (error == 0) return;
  child_ = 0;
  LogError(fmt::format("cannot start {}: {}; this process carries on", arguments_[0],
                       std::generic_category().message(error)));
}

void Successor::Reap() {
  if (child_ == 0 || waitpid(child_, nullptr, WNOHANG) == 0) return;
  child_ = 0;
  LogError("the new process has ended without taking over; this one carries on");
}

}  // namespace carpool
