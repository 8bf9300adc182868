#include "tests/simulation/network.h"

#include <algorithm>
#include <cerrno>

#include "tests/simulation/thread.h"

namespace carpool::simulation {

void Network::Forget(Thread& thread) {
  std::erase_if(listeners_, [&](const auto& entry) { return entry.second == &thread; });
}

std::shared_ptr<Connection> Network::Dial(Thread& caller, int listener) {
  auto connection = std::make_shared<Connection>();
  connection->ends[0] = {.host = caller.host(), .thread = &caller};
  connection->ends[1].host = listener % kUdp;
  connection->datagrams = listener >= kUdp;
  connection->capacity = world_.Pick<size_t>({700, 8000, 1 << 20});
  if (distance_to_servers != Duration()) connection->capacity = SIZE_MAX;
  if (listener >= kFirstServer) to_servers_.push_back(connection);
  world_.At(OpensAt(*connection) + Delay(*connection), [this, connection, listener] {
    if (connection->ends[0].closed) return;
    const size_t count = listeners_.count(listener);
    connection->ends[1].closed = count == 0;
    if (count == 0 || !connection->datagrams)
      Send(*connection, 0, "", count == 0 ? ECONNREFUSED : 0);
    if (count == 0) return;
    unclaimed_[++descriptors_] = connection;
    std::next(listeners_.lower_bound(listener), world_.Below(count))
        ->second->OnArrival(listener, descriptors_);
  });
  return connection;
}

std::shared_ptr<Connection> Network::Claim(int descriptor) {
  auto entry = unclaimed_.extract(descriptor);
  return entry ? std::move(entry.mapped()) : nullptr;
}

void Network::ResetUnclaimed(int host) {
  std::erase_if(unclaimed_, [&](const auto& entry) {
    if (entry.second->ends[1].host != host) return false;
    Reset(*entry.second, 1);
    return true;
  });
}

void Network::Send(Connection& connection, size_t to, std::string bytes, int error) {
  Connection::End& end = connection.ends[to];
  if (end.closed) return;
  Instant arrives = OpensAt(connection) + Duration(1) + Delay(connection);
  auto place = end.packets.end();
  if (connection.datagrams && !bytes.empty()) {
    const bool lossy = datagram_loss_odds != 0;
    if (OpensAt(connection) > world_.now() || (lossy && world_.OneIn(datagram_loss_odds))) return;
    if (lossy && world_.OneIn(datagram_loss_odds)) arrives += world_.UpTo(milliseconds(200));
    place = std::ranges::upper_bound(end.packets, arrives, {}, &Connection::Packet::arrives);
  } else if (!end.packets.empty()) {
    arrives = std::max(arrives, end.packets.back().arrives);
  }
  end.bytes += bytes.size();
  end.packets.insert(place, {arrives, std::move(bytes), error});
  if (end.thread != nullptr) end.thread->WakeAt(arrives);
}

void Network::Reset(Connection& connection, size_t closer) {
  connection.ends[closer].closed = true;
  std::erase_if(connection.ends[1 - closer].packets, [&](const Connection::Packet& packet) {
    return packet.arrives > world_.now() + latency;
  });
  Send(connection, 1 - closer, "", ECONNRESET);
}

void Network::Partition(int one, int other, Duration span) {
  Instant& end = partitions_[std::minmax(one, other)];
  end = std::max(end, world_.now() + span);
}

// The server lets go of it, and runs nothing more of what it has received.
void Network::BreakSomeConnection() {
  const std::shared_ptr<Connection> connection = SomeConnection();
  if (connection == nullptr || connection->ends[1].thread == nullptr) return;
  connection->ends[1].packets = {{world_.now(), "", ECONNRESET}};
  connection->ends[1].thread->WakeAt(world_.now());
  if (world_.OneIn(2)) connection->ends[0].packets.clear();
  Reset(*connection, 1);
}

void Network::StallSomeConnection(Duration span) {
  if (const auto connection = SomeConnection())
    connection->stalled_until = std::max(connection->stalled_until, world_.now() + span);
}

void Network::StallConnectionsTo(int host, Duration span) {
  for (const std::weak_ptr<Connection>& weak : to_servers_) {
    const std::shared_ptr<Connection> connection = weak.lock();
    if (connection == nullptr || connection->ends[1].host != host) continue;
    connection->stalled_until = std::max(connection->stalled_until, world_.now() + span);
  }
}

Duration Network::Delay(const Connection& connection) {
  const bool to_server = connection.ends[1].host >= kFirstServer;
  return world_.UpTo(latency) + (to_server ? distance_to_servers : Duration());
}

Instant Network::OpensAt(const Connection& connection) const {
  const auto partition =
      partitions_.find(std::minmax(connection.ends[0].host, connection.ends[1].host));
  return std::max({world_.now(), connection.stalled_until,
                   partition == partitions_.end() ? Instant() : partition->second});
}

std::shared_ptr<Connection> Network::SomeConnection() {
  std::erase_if(to_servers_, [](const auto& weak) { return weak.expired(); });
  return to_servers_.empty() ? nullptr : to_servers_[world_.Below(to_servers_.size())].lock();
}

}  // namespace carpool::simulation
