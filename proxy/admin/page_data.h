// The JSON that the status page polls. Only that page may rely on its form.
#pragma once

#include <string>

#include "proxy/admin/status_snapshot.h"

namespace carpool {

std::string RenderPageData(const StatusSnapshot& snapshot);

}  // namespace carpool
