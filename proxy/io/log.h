// One line on standard error for each change of state. Reactors never log: a write can block.
#pragma once

#include <string_view>

namespace carpool {

void LogInfo(std::string_view message);
void LogWarning(std::string_view message);
void LogError(std::string_view message);

}  // namespace carpool
