#include "proxy/app/handover/handover_server.h"

#include <fmt/core.h>

#include <algorithm>
#include <array>
#include <cerrno>
#include <csignal>
#include <utility>

#include "proxy/app/handover/forwarding_journal.h"
#include "proxy/runtime/listener.h"
#include "proxy/runtime/log.h"
#include "proxy/runtime/record.h"

namespace carpool {

using HandoverKind = HandoverChannel::Kind;

HandoverServer::HandoverServer(const std::string& name, Host host) : host_(std::move(host)) {
  if (std::unique_ptr<HandoverChannel> acceptor = HandoverChannel::Listen(name))
    negotiator_ = std::thread(&HandoverServer::AwaitSuccessor, this, std::move(acceptor));
}

HandoverServer::~HandoverServer() {
  Withdraw();
  clients_.Post(std::nullopt);
  if (sender_.joinable()) sender_.join();
}

std::function<void(Accepted)> HandoverServer::Withdraw() {
  stop_.Notify();
  if (negotiator_.joinable()) negotiator_.join();
  if (!takes_clients_) return nullptr;
  return [this](Accepted client) { clients_.Post(std::move(client)); };
}

void HandoverServer::AwaitSuccessor(std::unique_ptr<HandoverChannel> acceptor) {
  while (acceptor->AwaitInput(stop_)) {
    successor_ = host_.is_settled() ? acceptor->Accept() : nullptr;
    if (successor_ == nullptr) {
      std::this_thread::sleep_for(std::chrono::milliseconds(20));
    } else if (Negotiate()) {
      acceptor.reset();
      host_.on_taken(successor_->Peer().pid);
      successor_->Send(HandoverKind::kReady);
      if (takes_clients_) sender_ = std::thread(&HandoverServer::SendClients, this);
      return;
    }
    successor_.reset();
  }
}

bool HandoverServer::Negotiate() {
  successor_->SetTimeout(std::chrono::seconds(20));
  const auto offer = [&](int listener) {
    return successor_->Send(HandoverKind::kListener, {}, listener);
  };
  if (!successor_->IsTrusted() || !std::ranges::all_of(host_.listeners, offer) ||
      !successor_->Send(HandoverKind::kNoMore) || !successor_->AwaitInput(stop_))
    return false;
  const HandoverKind answer = successor_->Receive().kind;
  takes_clients_ = answer == HandoverKind::kWantState && GiveState();
  return takes_clients_ || answer == HandoverKind::kReady;
}

bool HandoverServer::GiveState() {
  std::array<int, 2> ends{};
  if (socketpair(AF_UNIX, SOCK_SEQPACKET | SOCK_CLOEXEC, 0, ends.data()) != 0) return false;
  successor_->Send(HandoverKind::kDebtChannel, {}, ends[1]);
  close(ends[1]);
  host_.use_journal(std::make_shared<ForwardingJournal>(ends[0]));
  if (successor_->Receive().kind == HandoverKind::kReady) return true;
  const bool hangs = errno == EAGAIN;
  const pid_t process = successor_->Peer().pid;
  // It holds state_dir, and if it woke it would serve without knowing what is owed.
  if (hangs && process > 0) kill(process, SIGKILL);
  LogError(fmt::format("process {} {} taking over, so this one carries on", process,
                       hangs ? "was killed for hanging while" : "failed in"));
  host_.use_journal(nullptr);
  return false;
}

void HandoverServer::SendClients() {
  size_t sent = 0;
  bool failed = false;
  for (bool last = false; !last;) {
    eventfd_t rings = 0;
    eventfd_read(has_clients_.descriptor(), &rings);
    for (const std::optional<Accepted>& client : clients_.TakeAll()) {
      last |= !client;
      if (!client) continue;
      const ClientState state = client->state == nullptr ? ClientState() : *client->state;
      RecordWriter record;
      record.Add(BoundAddress(host_.listeners[client->listener]).ToString());
      record.Add(state.logged_in ? 1 : 0).Add(state.input).Add(state.misses);
      failed =
          failed || !successor_->Send(HandoverKind::kClient, record.bytes(), client->descriptor);
      sent += failed ? 0 : 1;
      close(client->descriptor);
    }
  }
  LogInfo(fmt::format("connections handed over: {}{}", sent,
                      failed ? "; the new process did not take the rest" : ""));
}

}  // namespace carpool
