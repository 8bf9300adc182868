// Turns mcrouter's route handles into carpool's routes. See docs/guides/mcrouter.md.
#pragma once

#include "proxy/formats/mcrouter/mcrouter_pool.h"

namespace carpool {

class HandleReader {
 public:
  // All but `folder`, at which relative paths start, outlive it. It adds to `options.advice`.
  HandleReader(const JsonField& root, McrouterOptions& options, std::string folder, PoolList& list);

  // The one route that the field stands for.
  std::string Route(const JsonField& field);
  void WarnOfUnused() const;

 private:
  struct Shadow {
    std::string target;
    std::string keys;
    size_t from = 0;  // the positions of the servers that it shadows
    size_t to = 0;
  };

  // A list, `Pool|NAME` and a named handle may each stand for any number.
  ChildList Routes(const JsonField& field);
  ChildList ShortForm(const JsonField& field);
  // `handle` is an object.
  ChildList Typed(const std::string& type, const JsonField& handle);
  // The keys of the route that a handle with `children` becomes.
  std::string OverChildren(const std::string& type, const JsonField& handle);

  McrouterPool Pool(const JsonField& field);
  std::string PoolRoute(const JsonField& handle);
  std::vector<Shadow> Shadows(const JsonField& handle);
  std::string OperationSelector(const JsonField& handle);
  std::string PrefixSelector(const JsonField& handle);
  std::string FailoverWithExptime(const JsonField& handle);
  std::string ModifyExptime(const JsonField& handle);

  void Advise(const std::string& advice);

  McrouterOptions& options_;
  std::string folder_;
  PoolList& list_;
  std::optional<JsonField> pools_;
  std::set<std::string> used_pools_;
  std::map<std::string, JsonField> named_;
  std::map<std::string, ChildList> built_;
  int depth_ = 0;
};

}  // namespace carpool
