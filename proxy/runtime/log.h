// One line on standard error for each change of state. It never waits for the reader. Reactors
// do not log, since it takes a lock.
#pragma once

#include <cstdint>
#include <functional>
#include <string>
#include <string_view>

namespace carpool {

// `bytes` as valid UTF-8 that cannot end a line or steer a terminal. Other bytes become \xNN.
std::string AsText(std::string_view bytes);

// Sends the lines of a program with one thread to `sink`, or with null to standard error again.
void RedirectLog(std::function<void(std::string_view)> sink);

// Those that standard error had no room for.
uint64_t DroppedLogLines();

void LogInfo(std::string_view message);
void LogWarning(std::string_view message);
void LogError(std::string_view message);

}  // namespace carpool
