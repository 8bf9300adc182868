#include "proxy/runtime/machine.h"

#include <malloc.h>
#include <sched.h>
#include <sys/resource.h>
#include <unistd.h>

#include <algorithm>
#include <array>
#include <climits>
#include <csignal>
#include <cstdint>
#include <ctime>
#include <fstream>
#include <limits>

namespace carpool {
namespace {

constexpr int kUnlimited = std::numeric_limits<int>::max();

// No quota is written "max" in cgroup v2, and -1 in v1.
int QuotaCores(const std::string& folder) {
  int64_t quota = 0;
  int64_t period = 0;
  if (!(std::ifstream(folder + "/cpu.max") >> quota >> period)) {
    std::ifstream(folder + "/cpu.cfs_quota_us") >> quota;
    std::ifstream(folder + "/cpu.cfs_period_us") >> period;
  }
  return quota > 0 && period > 0 ? static_cast<int>((quota + period - 1) / period) : kUnlimited;
}

}  // namespace

std::vector<int> AllowedCores() {
  cpu_set_t mask{};
  sched_getaffinity(0, sizeof(mask), &mask);
  std::vector<int> cores;
  for (int core = 0; core < CPU_SETSIZE; ++core) {
    if (CPU_ISSET(core, &mask)) cores.push_back(core);
  }
  return cores;
}

int UsableCores(const std::string& root) {
  auto cores = static_cast<int>(AllowedCores().size());
  std::ifstream groups(root + "/proc/self/cgroup");
  for (std::string line; std::getline(groups, line);) {
    // id:controllers:path, with no controllers named in v2.
    const bool v1 =
        line.find(":cpu,") != std::string::npos || line.find(":cpu:") != std::string::npos;
    if (!v1 && !line.starts_with("0::")) continue;
    const std::string mount = root + (v1 ? "/sys/fs/cgroup/cpu" : "/sys/fs/cgroup");
    std::string path = line.substr(std::min(line.find('/'), line.size()));
    for (; !path.empty(); path.resize(path.rfind('/'))) {
      cores = std::min(cores, QuotaCores(mount + path));
    }
    cores = std::min(cores, QuotaCores(mount));
  }
  return std::max(cores, 1);
}

void PinThisThread(int core) {
  cpu_set_t mask{};
  CPU_SET(core, &mask);
  sched_setaffinity(0, sizeof(mask), &mask);
}

std::string HostName() {
  std::array<char, HOST_NAME_MAX + 1> name{};
  gethostname(name.data(), name.size() - 1);
  return name.data();
}

size_t ResidentBytes() {
  size_t pages = 0;
  std::ifstream("/proc/self/statm") >> pages >> pages;
  return pages * sysconf(_SC_PAGESIZE);
}

size_t HeapBytes() {
  const struct mallinfo2 heap = mallinfo2();
  return heap.uordblks + heap.hblkhd;
}

void ReturnFreeMemory() { malloc_trim(0); }

double CpuSeconds() { return static_cast<double>(std::clock()) / CLOCKS_PER_SEC; }

double UserCpuSeconds() {
  rusage usage{};
  getrusage(RUSAGE_SELF, &usage);
  return static_cast<double>(usage.ru_utime.tv_sec) +
         1e-6 * static_cast<double>(usage.ru_utime.tv_usec);
}

size_t RaiseDescriptorLimit() {
  rlimit limit{};
  getrlimit(RLIMIT_NOFILE, &limit);
  const rlimit raised{.rlim_cur = limit.rlim_max, .rlim_max = limit.rlim_max};
  return setrlimit(RLIMIT_NOFILE, &raised) == 0 ? raised.rlim_cur : limit.rlim_cur;
}

void IgnoreStraySignals() {
  for (const int number : {SIGPIPE, SIGXFSZ, SIGUSR1, SIGUSR2, SIGTTIN, SIGTTOU}) {
    std::signal(number, SIG_IGN);
  }
}

}  // namespace carpool
