// A simulated carpool process: the real control logic and reactors, each on a simulated thread.
// Destroying it is a crash, which only its disk survives.
#pragma once

#include <deque>
#include <map>
#include <memory>
#include <optional>
#include <string>
#include <vector>

#include "proxy/control/control.h"
#include "proxy/reactor/reactor.h"
#include "tests/simulation/thread.h"

namespace carpool::simulation {

struct Disk {
  std::map<std::pair<std::string, std::string>, Journal::Entry> entries;  // by server and key
  std::string memberships;
};

class Proxy {
 public:
  // It listens on the port `host`.
  Proxy(Network& network, int host, const Config& config, Disk& disk);
  Proxy(const Proxy&) = delete;
  Proxy& operator=(const Proxy&) = delete;
  ~Proxy();

  void Reload(const Config& config) {
    shared_.control.Post(std::make_shared<const Config>(config));
  }
  void Freeze(Duration span);
  void FreezeSomeThread(Duration span);
  // A real one takes no client until then.
  bool is_starting() const {
    return control_ && (control_->is_surveying() || control_->may_be_behind());
  }
  uint64_t Total(Counter counter) const { return shared_.Total(counter); }
  // Why the next restart or change of servers is not safe yet, or nothing.
  std::string Activity() const;
  // The first gauge that is not back at rest, or nothing.
  std::string BusyGauge() const;

 private:
  struct NoResolver final : Resolver {
    void Resolve(const std::string& /*host*/) override {}
  };

  class DiskJournal final : public Journal {
   public:
    explicit DiskJournal(Disk& disk) : disk_(disk), draft_(disk.entries) {}
    Contents Load() override;
    void Add(const Entry& entry) override {
      Entry& stored = draft_[{entry.server, entry.key}];
      if (entry.in_doubt || !stored.in_doubt) stored = entry;
    }
    void Remove(const std::string& server, const std::string& key) override {
      draft_.erase({server, key});
    }
    bool Commit() override;
    std::string LoadMemberships() override { return disk_.memberships; }
    void SaveMemberships(const std::string& text) override { disk_.memberships = text; }

   private:
    Disk& disk_;
    decltype(Disk::entries) draft_;
  };

  Network& network_;
  std::deque<Thread> threads_;  // the control thread first
  SharedState shared_{[this] { threads_.front().Notify(); }};
  NoResolver resolver_;
  std::shared_ptr<Journal> journal_;
  std::optional<Control> control_;
  std::deque<Reactor> reactors_;
};

}  // namespace carpool::simulation
