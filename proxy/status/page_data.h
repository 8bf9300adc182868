// The JSON that the status page polls. Only that page may rely on its form.
#pragma once

#include <string>

#include "proxy/status/sight.h"

namespace carpool {

std::string RenderPageData(const Sight& sight);

}  // namespace carpool
