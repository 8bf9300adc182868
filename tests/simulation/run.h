// One seed's servers, proxies and clients, and what happens to them.
#pragma once

#include <array>
#include <deque>
#include <memory>
#include <set>

#include "tests/simulation/hostile_client.h"
#include "tests/simulation/layout.h"
#include "tests/simulation/proxy.h"
#include "tests/simulation/server.h"
#include "tests/simulation/sim_client.h"
#include "tests/simulation/simulation.h"

namespace carpool::simulation {

class Run {
 public:
  Run(uint64_t seed, bool trace);
  Run(const Run&) = delete;
  Run& operator=(const Run&) = delete;
  ~Run();

  Verdict Go();

 private:
  // The longest fault, the longest hold-off, a doubt, and a gutter's TTL, with room to spare.
  static constexpr Duration kRecovery = seconds(90);

  void Trace(const std::string& line) const;
  void Build();
  void StartServer(int index);
  void RestartStrandedServers();
  void StartProxy(int index);
  void Traffic(Duration span, int clusters, Duration rest = milliseconds(200));
  void Cluster(Duration delay);
  void Crowd(int server);
  void AwaitSafety();
  void Close();

  // In routine_events.cc.
  void RoutineEvents();
  void FailOneServer(Duration span);
  void Resize(Duration span);
  void ResizeByRollingRestart();
  void ResizeWithoutOneProxy();
  void Await(const std::function<bool()>& condition);
  void PauseClientsOf(int proxy);
  void ResumeClientsOf(int proxy);
  void RestartProxy(int index, bool forgets);
  void ResizeByReload(bool undoes, Duration lag, bool may_change_kind);

  // In storm.cc.
  void Storm();
  void RestartDuringLeases();
  void Fault(Duration span);

  World world_;
  Network network_{world_};
  Layout layout_{world_};
  HistoryRecorder recorder_{world_.Pick<uint32_t>({3, 6, 12})};
  std::vector<std::unique_ptr<Server>> servers_{static_cast<size_t>(layout_.servers)};
  std::set<int> stranded_;  // owed a flush that they refuse
  bool operator_at_work_ = false;
  std::array<Disk, 2> disks_;
  std::array<std::unique_ptr<Proxy>, 2> proxies_;
  std::deque<SimClient> clients_;
  HostileClient hostile_client_{network_, 1};
};

}  // namespace carpool::simulation
