// The fetches behind one page of a social site: a profile, then its friends, then their posts.
// Which keys come next is read from the values, so the rounds cannot be sent ahead.
#pragma once

#include <cstdint>
#include <vector>

#include "batching/fetch_plan.h"
#include "tools/load/workload.h"

namespace carpool {

class Page {
 public:
  Page(const Workload& workload, uint32_t profile);
  Page(const Page&) = delete;
  Page& operator=(const Page&) = delete;

  // The keys of the next round, or none when the page is whole.
  std::vector<uint32_t> NextRound();
  void Supply(std::string_view key, std::string_view value) { plan_.Supply(key, value); }

 private:
  std::vector<std::string> Links(FetchPlan::Value value, int count) const;

  uint32_t keys_;
  uint32_t first_key_;
  FetchPlan plan_;
};

}  // namespace carpool
