#include "proxy/control/ejection_history.h"

#include <vector>

#include "proxy/runtime/record.h"

namespace carpool {

std::string WriteEjections(const Topology& topology) {
  RecordWriter all;
  for (size_t index = 0; index < topology.pools.size(); ++index) {
    const Topology::Pool& pool = topology.pools[index];
    if (pool.ejections == nullptr) continue;
    for (const std::vector<bool>& absent : pool.ejections->RecentAbsences()) {
      RecordWriter names;
      for (size_t i = 0; i < absent.size(); ++i) {
        if (absent[i]) names.Add(pool.members[i].name);
      }
      all.Add(topology.config.pools[index].name).Add(names.bytes());
    }
  }
  return all.bytes();
}

void AdoptEjections(std::string_view written, const Topology& topology, Instant now) {
  for (RecordReader all(written); !all.empty();) {
    const size_t index = topology.config.PoolIndex(std::string(all.Text()));
    RecordReader names(all.Text());
    if (index == topology.pools.size() || topology.pools[index].ejections == nullptr) continue;
    const Topology::Pool& pool = topology.pools[index];
    std::vector<bool> absent(pool.members.size());
    while (!names.empty()) {
      const std::string_view name = names.Text();
      for (size_t i = 0; i < absent.size(); ++i)
        absent[i] = absent[i] || pool.members[i].name == name;
    }
    pool.ejections->RememberAbsence(absent, now);
  }
}

}  // namespace carpool
