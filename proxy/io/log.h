// One line on standard error for each change of state. Reactors never log: a write can block.
#pragma once

#include <functional>
#include <string>
#include <string_view>

namespace carpool {

// `bytes` as valid UTF-8 that cannot end a line or steer a terminal. Other bytes become \xNN.
std::string AsText(std::string_view bytes);

// Sends the lines of a program with one thread to `sink`, or with null to standard error again.
void RedirectLog(std::function<void(std::string_view)> sink);

void LogInfo(std::string_view message);
void LogWarning(std::string_view message);
void LogError(std::string_view message);

}  // namespace carpool
