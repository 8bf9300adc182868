#include "proxy/formats/native/written_route.h"

#include <fmt/format.h>

#include "proxy/routes/registry.h"

namespace carpool {
namespace {

class WrittenRouteReader final : RouteReader {
 public:
  WrittenRouteReader(const Field& field, std::vector<std::string> other_keys,
                     const std::vector<std::string>& pool_names, PoolConfig& pool)
      : field_(field), other_keys_(std::move(other_keys)), pool_names_(pool_names), pool_(pool) {}

  RouteSpecPtr Read() {
    const RouteTypes types = AllRouteTypes();
    const Field type = field_.Get("type");
    const auto found = types.find(type.Text());
    if (found == types.end()) {
      std::vector<std::string> names;
      for (const auto& [name, read] : types) names.push_back(name);
      type.Reject(fmt::format("'{}' is not one of {}", type.Text(), fmt::join(names, ", ")));
    }
    if (pool_.route_type.empty()) pool_.route_type = found->first;
    pool_.has_warm_up |= found->first == "warm_up";
    return Share(found->second(*this));
  }

 private:
  std::vector<Field> Keys(std::vector<std::string> keys) override {
    keys.emplace_back("type");
    keys.insert(keys.end(), other_keys_.begin(), other_keys_.end());
    return field_.Entries(keys);
  }

  RouteChild Child(const Field& field) override {
    if (field.is_map()) return {.route = WrittenRouteReader(field, {}, pool_names_, pool_).Read()};
    const std::string name = PoolName(field, pool_names_);
    if (std::ranges::count(pool_.children, name) == 0) pool_.children.push_back(name);
    return {name};
  }

  std::vector<RouteChild> Children(size_t least, size_t most) override {
    const Field list = field_.Get("children");
    std::vector<RouteChild> children;
    for (const Field& item : list.Items()) {
      const std::string& name = children.emplace_back(Child(item)).pool;
      if (!name.empty() && std::ranges::count(children, name, &RouteChild::pool) > 1)
        item.Reject(name + " is listed twice");
    }
    if (children.size() < least || children.size() > most)
      list.Reject(fmt::format("this route takes {}{}", least, most > least ? " or more" : ""));
    return children;
  }

  const std::string& pool() const override { return pool_.name; }

  const Field& field_;
  std::vector<std::string> other_keys_;
  const std::vector<std::string>& pool_names_;
  PoolConfig& pool_;
};

}  // namespace

std::string PoolName(const Field& field, const std::vector<std::string>& names) {
  std::string name = field.Text();
  if (std::ranges::count(names, name) == 0) {
    field.Reject(fmt::format("there is no pool '{}'; did you mean '{}'?", name,
                             FindNearest(name, names).word));
  }
  return name;
}

void ReadWrittenRoute(const Field& field, const std::vector<std::string>& other_keys,
                      const std::vector<std::string>& pool_names, PoolConfig& pool) {
  pool.route = WrittenRouteReader(field, other_keys, pool_names, pool).Read();
  pool.route_json = field.AsJson();
}

}  // namespace carpool
