#include "tests/simulation/socket.h"

#include <algorithm>
#include <cerrno>
#include <utility>

#include "tests/simulation/thread.h"

namespace carpool::simulation {

Socket::Socket(Network& network, std::shared_ptr<Connection> connection, size_t side,
               Handler& handler, const std::string& owner)
    : Stream(handler),
      network_(network),
      world_(network.world()),
      connection_(std::move(connection)),
      side_(side),
      owner_(owner),
      connecting_(side == 0 && !connection_->datagrams) {}

Socket::~Socket() { own().thread = nullptr; }

void Socket::Flush(Notice notice) {
  needs_notice_ |= notice == Notice::kPromptly;
  if (!std::exchange(flushing_, true)) own().thread->Notify();
}

void Socket::SetPaused(bool paused) {
  if (std::exchange(paused_, paused) != paused) own().thread->Notify();
}

void Socket::StopSending() {
  output_.Clear();
  if (!std::exchange(output_ended_, true)) network_.Send(*connection_, 1 - side_, "");
}

void Socket::SendNow(std::string_view bytes) {
  Trace(bytes);
  network_.Send(*connection_, 1 - side_, std::string(bytes));
}

// As with real sockets, a caller resets, and so does anyone who leaves input unread.
void Socket::Close() {
  handler_ = nullptr;
  output_.Clear();
  if (own().closed) return;
  if (side_ == 0 || own().bytes > 0 || connection_->datagrams)
    return network_.Reset(*connection_, side_);
  own().closed = true;
  StopSending();
  if (peer().thread != nullptr) peer().thread->Notify();
}

Instant Socket::NextInput() const {
  if (dropped() || failed_ || paused_ || own().packets.empty()) return Instant::max();
  return std::max(own().packets.front().arrives, starved_until_);
}

void Socket::Poll() {
  if (flushing_ && !connecting_) Transmit();
  const bool was_full = own().bytes >= connection_->capacity;
  while (NextInput() <= world_.now()) {
    own().bytes -= own().packets.front().bytes.size();
    received_.push_back(std::move(own().packets.front()));
    own().packets.pop_front();
    if (world_.OneIn(100)) starved_until_ = world_.now() + world_.UpTo(milliseconds(2));
  }
  if (was_full && !received_.empty() && peer().thread != nullptr)
    peer().thread->WakeAt(world_.now());
}

void Socket::Transmit() {
  if (peer().closed && !output_.empty() && !output_ended_)
    network_.Send(*connection_, side_, "", EPIPE);
  if (output_ended_ || peer().closed) output_.Clear();
  const size_t before = output_.size();
  while (!output_.empty() && peer().bytes < connection_->capacity) {
    size_t size = std::min(output_.size(), connection_->capacity - peer().bytes);
    if (world_.OneIn(4)) size = 1 + world_.Below(size);
    std::string bytes;
    for (const Slice& slice : output_.slices())
      bytes.append(slice.bytes.substr(0, size - bytes.size()));
    output_.Consume(size);
    Trace(bytes);
    network_.Send(*connection_, 1 - side_, std::move(bytes));
  }
  flushing_ = !output_.empty();
  needs_notice_ |= flushing_;
  if (output_.size() == before) return;
  sent_ = std::exchange(needs_notice_, flushing_);
}

int Socket::Dispatch() {
  const int count = static_cast<int>(received_.size()) + (sent_ ? 1 : 0);
  if (std::exchange(sent_, false) && !dropped()) handler_->OnSent();
  for (const Connection::Packet& packet : received_) {
    if (!dropped() && !failed_) Deliver(packet);
  }
  received_.clear();
  return count;
}

void Socket::Deliver(const Connection::Packet& packet) {
  if (packet.error != 0) {
    failed_ = output_ended_ = true;
    return handler_->OnEnd(packet.error);
  }
  if (std::exchange(connecting_, false)) return handler_->OnConnect();
  if (packet.bytes.empty()) return handler_->OnEnd(0);
  for (std::string_view rest = packet.bytes; !rest.empty() && !dropped();) {
    Block* block = Block::Make(rest.size());
    const size_t size = rest.copy(block->data(), block->capacity());
    rest.remove_prefix(size);
    handler_->OnReceive({{block->data(), size}, block});
    block->Release();
  }
}

void Socket::Trace(std::string_view bytes) const {
  if (world_.trace)
    world_.trace(owner_ + " > " + std::to_string(peer().host) + ": " +
                 std::string(bytes.substr(0, 200)));
}

}  // namespace carpool::simulation
