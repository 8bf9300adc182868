#include "tests/simulation/simulation.h"

#include <fmt/core.h>

#include "proxy/runtime/log.h"
#include "tests/simulation/run.h"

namespace carpool::simulation {

Run::Run(uint64_t seed, bool trace) : world_(seed) {
  if (trace) {
    world_.trace = [this](const std::string& line) {
      fmt::print("{} {}\n", world_.nanos(), AsText(line));
    };
  }
  RedirectLog([this, crowds = seed % 2 == 1](std::string_view line) {
    Trace(std::string(line));
    for (int server = kFirstServer; server < kFirstServer + layout_.servers; ++server) {
      if (!line.starts_with(fmt::format("server 10.0.0.1:{} ", server))) continue;
      if (line.find("Restart it empty") != std::string_view::npos)
        stranded_.insert(server - kFirstServer);
      if (crowds && !operator_at_work_ && layout_.terms.storm_ends == history::kNever &&
          line.ends_with(" is up"))
        Crowd(server);
    }
  });
}

Run::~Run() { RedirectLog(nullptr); }

Verdict Run::Go() {
  Build();
  Traffic(milliseconds(20), 10);
  if (layout_.routine) {
    RoutineEvents();
  } else if (layout_.looks_aside) {
    RestartDuringLeases();
  } else if (!world_.OneIn(8)) {
    Storm();
  }
  for (SimClient& client : clients_) client.Survey();
  Traffic(milliseconds(20), 10);
  Close();

  layout_.terms.longest_wait = Duration(seconds(60)).count();
  if (const auto breach = history::Check(recorder_.events(), layout_.terms)) world_.Fail(*breach);
  Verdict verdict{world_.failure, recorder_.events().size()};
  for (const history::Event& event : recorder_.events())
    verdict.digest = CombineHashes(verdict.digest, event.done + event.value.size());
  return verdict;
}

void Run::Trace(const std::string& line) const {
  if (world_.trace) world_.trace(line);
}

void Run::Build() {
  for (int i = 0; i < layout_.servers; ++i) StartServer(i);
  for (int i = 0; i < layout_.proxies; ++i) StartProxy(i);
  for (uint32_t i = 0, count = 2 + world_.Below(4); i < count; ++i) {
    clients_.emplace_back(network_, recorder_, 1 + i % layout_.proxies, i + 1).looks_aside =
        layout_.looks_aside;
  }
  clients_.front().flushes =
      !layout_.routine && !layout_.broadcasts && !layout_.refuses_flush && world_.OneIn(4);
  Model::Session session;
  for (uint32_t key = 0; layout_.broadcasts && key < recorder_.keys(); ++key) {
    servers_.back()->model().Feed(session,
                                  "set " + HistoryRecorder::KeyName(key) + " 0 0 0\r\n\r\n", 0);
  }
  // A real proxy takes no client until it has surveyed its servers.
  world_.RunFor(milliseconds(20));
}

void Run::StartServer(int index) {
  const simulation::Build build = layout_.DrawBuild(world_, index);
  Trace(fmt::format("server {} is 1.6.{}{}{}", kFirstServer + index, build.patch,
                    build.has_cas ? "" : " -C", build.flushes ? "" : " -F"));
  servers_[index] = std::make_unique<Server>(network_, kFirstServer + index, build);
}

// What the log tells an operator to do.
void Run::RestartStrandedServers() {
  // A crowd could overflow the owed deletes again after every restart.
  operator_at_work_ = true;
  for (const int server : stranded_) {
    const simulation::Build build = servers_[server]->model().build();
    servers_[server].reset();
    servers_[server] = std::make_unique<Server>(network_, kFirstServer + server, build);
  }
  world_.RunFor(kRecovery);
  std::erase_if(stranded_, [this](int server) {
    return std::ranges::none_of(proxies_, [&](const std::unique_ptr<Proxy>& proxy) {
      const std::string id = fmt::format("10.0.0.1:{}", kFirstServer + server);
      return proxy && (proxy->Activity().ends_with(id + " is down") ||
                       proxy->Activity().find("to reach " + id) != std::string::npos);
    });
  });
}

void Run::StartProxy(int index) {
  proxies_[index] =
      std::make_unique<Proxy>(network_, 1 + index, layout_.Draw(world_), disks_[index]);
}

// Clients act in clusters, so that their commands race.
void Run::Traffic(Duration span, int clusters, Duration rest) {
  for (int i = 0; i < clusters; ++i) Cluster(world_.UpTo(span));
  world_.RunFor(span + rest);
}

void Run::Cluster(Duration delay) {
  for (int i = 0; i < 3; ++i) {
    SimClient& client = clients_[world_.Below(clients_.size())];
    world_.After(delay + world_.UpTo(microseconds(1000)), [&client] { client.Act(); });
  }
  if (world_.OneIn(6)) world_.After(delay, [this] { hostile_client_.Act(); });
}

// Clients reach a server as it returns, ahead of whatever the proxy has yet to tell it.
void Run::Crowd(int server) {
  const auto span = world_.Pick<Duration>({microseconds(200), milliseconds(20)});
  network_.StallConnectionsTo(server, span);
  for (SimClient& client : clients_) world_.After(world_.UpTo(span), [&client] { client.Act(); });
}

// As `carpool wait` does.
void Run::AwaitSafety() {
  std::string activity;
  for (int waited = 0, calm = 0; calm < 7; ++waited) {
    world_.RunFor(seconds(1));
    ++calm;
    for (const std::unique_ptr<Proxy>& proxy : proxies_) {
      if (!proxy || proxy->Activity().empty()) continue;
      activity = proxy->Activity();
      calm = 0;
    }
    if (waited % 100 == 99 && !stranded_.empty()) RestartStrandedServers();
    if (waited > 1500) return world_.Fail("it is never safe: " + activity);
  }
}

void Run::Close() {
  world_.RunFor(seconds(5));
  for (SimClient& client : clients_) {
    if (client.waiting()) world_.Fail("promise 3: a request was never answered");
    client.HangUp();
  }
  hostile_client_.HangUp();
  world_.RunFor(seconds(15));
  for (const std::unique_ptr<Proxy>& proxy : proxies_) {
    // A copy that a tombstone holds up is tried again now and then, for a few milliseconds.
    for (int i = 0; i < 20 && proxy && !proxy->BusyGauge().empty(); ++i)
      world_.RunFor(milliseconds(10));
    if (proxy && !proxy->BusyGauge().empty())
      world_.Fail("not back at rest: " + proxy->BusyGauge());
  }
  for (const history::Event& event : recorder_.events()) {
    const bool deleted =
        layout_.broadcasts && event.verb == history::Verb::kDelete && event.answered();
    if (deleted && servers_.back()->model().Has(HistoryRecorder::KeyName(event.key)))
      world_.Fail("a broadcast was lost: " + Spell(event));
  }
}

std::string DescribeLayout(uint64_t seed) {
  World world(seed);
  const Layout layout(world);
  return layout.kind + (layout.terms.leases ? ", leases" : "") +
         (layout.looks_aside ? " by key" : "") + (layout.proxies > 1 ? ", two proxies" : "");
}

Verdict Simulate(uint64_t seed, bool trace) {
  Verdict verdict = Run(seed, trace).Go();
  if (verdict.failure.empty() && Block::BytesInUse() != 0)
    verdict.failure = "not back at rest: buffers";
  return verdict;
}

}  // namespace carpool::simulation
