// The files in page/, which the build turns into these constants.
#pragma once

#include <string_view>

namespace carpool::page {

extern const std::string_view html;
extern const std::string_view css;
extern const std::string_view js;

}  // namespace carpool::page
