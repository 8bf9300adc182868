// Writes what a twemproxy file said as a carpool file.
#pragma once

#include <string>

#include "proxy/config/config.h"

namespace carpool {

// `config` is as ParseTwemproxyConfig() made it: settings that twemproxy lacks are not written.
std::string AsCarpoolFile(const Config& config);

}  // namespace carpool
