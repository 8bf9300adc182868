// The options of mcrouter's handles, as the keys of carpool's routes. Each begins with a comma.
#pragma once

#include "proxy/formats/mcrouter/json_field.h"

namespace carpool {

// `hash` is a function's name, or an object with hash_func, salt and weights. Empty for plain Ch3.
std::string HashKeys(const std::optional<JsonField>& hash, std::optional<JsonField> pool_weights,
                     size_t children);
// Of the handle's failover_errors.
std::string FailoverErrorKeys(const JsonField& handle);
std::string RateKeys(const JsonField& rates);

}  // namespace carpool
