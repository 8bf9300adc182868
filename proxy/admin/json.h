// The admin port's JSON, whose keys stay in the order given.
#pragma once

#include <nlohmann/json.hpp>
#include <string>

namespace carpool {

using AdminJson = nlohmann::ordered_json;

// An `indent` of -1 gives one line.
inline std::string Dump(const AdminJson& json, int indent = -1) {
  return json.dump(indent, ' ', false, AdminJson::error_handler_t::replace);
}

}  // namespace carpool
