// What this process may use of its machine.
#pragma once

#include <cstddef>
#include <string>
#include <vector>

namespace carpool {

// The cores in the affinity mask.
std::vector<int> AllowedCores();

// The number of allowed cores, or the tightest CPU quota of the process's cgroups rounded up, if
// that is less. /proc and /sys are looked for under `root`.
int UsableCores(const std::string& root = "");

void PinThisThread(int core);

std::string HostName();

size_t ResidentBytes();
// Allocated and not freed, whether or not it has been touched.
size_t HeapBytes();
void ReturnFreeMemory();
// Of all threads, in the kernel too.
double CpuSeconds();
double UserCpuSeconds();

// Raises the limit on descriptors as far as is permitted, and returns it.
size_t RaiseDescriptorLimit();

// A closed log or a limit on file size is an error to report, and no reason to die. Nor are the
// signals by which other proxies are told to reopen a log or to change its level.
void IgnoreStraySignals();

}  // namespace carpool
