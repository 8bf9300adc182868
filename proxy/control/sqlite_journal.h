// The journal in `state_dir`. docs/reference/consistency.md describes its format.
#pragma once

#include <memory>
#include <string>

#include "absl/status/statusor.h"
#include "proxy/core/journal.h"

namespace carpool {

// Creates the folder if need be. Fails if it cannot be used, is in use by another process, or holds
// a newer format. A damaged journal is no failure: it loads as lost.
absl::StatusOr<std::unique_ptr<Journal>> OpenSqliteJournal(const std::string& folder);

}  // namespace carpool
