#include "proxy/app/handover/handover_client.h"

#include <algorithm>
#include <csignal>
#include <utility>

#include "proxy/app/handover/forwarding_journal.h"
#include "proxy/runtime/listener.h"
#include "proxy/runtime/record.h"

namespace carpool {

absl::StatusOr<std::unique_ptr<HandoverClient>> HandoverClient::Connect(const std::string& name) {
  std::unique_ptr<HandoverClient> client(new HandoverClient(name));
  if (absl::Status status = client->Call(); !status.ok()) return status;
  return client->channel_ == nullptr ? nullptr : std::move(client);
}

absl::Status HandoverClient::Call() {
  using enum HandoverChannel::Kind;
  channel_ = HandoverChannel::Connect(name_);
  if (channel_ == nullptr) return absl::OkStatus();
  HandoverChannel::Message message;
  // Root may replace anyone's process, but takes only sockets that are bound where it wants them.
  while (geteuid() == 0 || channel_->IsTrusted()) {
    message = channel_->Receive();
    if (message.kind != kListener) break;
    listeners_.push_back(message.descriptor);
  }
  if (message.kind == kNoMore) return absl::OkStatus();
  return absl::PermissionDeniedError(
      "the process on " + name_ +
      " does not hand over its sockets; is it another user's? If the one before it is still "
      "draining, try again when that has ended");
}

HandoverClient::~HandoverClient() {
  stop_.Notify();
  for (std::thread& thread : threads_) thread.join();
  for (const int listener : listeners_) close(listener);
}

int HandoverClient::Take(const Address& address) {
  const auto found = std::ranges::find(listeners_, address.ToString(), [](int listener) {
    return BoundAddress(listener).ToString();
  });
  if (found == listeners_.end()) return -1;
  const int listener = *found;
  listeners_.erase(found);
  return listener;
}

bool HandoverClient::TakeDebts(SharedState& shared) {
  using enum HandoverChannel::Kind;
  channel_->Send(kWantState);
  const HandoverChannel::Message answer = channel_->Receive();
  if (answer.kind != kDebtChannel) {
    if (!Call().ok()) channel_.reset();
    return false;
  }
  const auto debts = std::make_shared<HandoverChannel>(answer.descriptor);
  // The first batch has to be in the mail before the configuration is.
  debts->SetTimeout(std::chrono::seconds(15));
  shared.control.Post(ForwardingJournal::Decode(debts->Receive().body));
  debts->Send(kRecorded);
  threads_.emplace_back([this, debts, &shared] {
    while (debts->AwaitInput(stop_)) {
      const HandoverChannel::Message message = debts->Receive();
      if (message.kind != kDebts) return;
      InheritedDebts batch = ForwardingJournal::Decode(message.body);
      batch.on_recorded = [debts] { debts->Send(kRecorded); };
      shared.control.Post(std::move(batch));
    }
  });
  return true;
}

void HandoverClient::TakeOver() {
  // Its other addresses must refuse connections once it has gone.
  for (const int listener : std::exchange(listeners_, {})) close(listener);
  if (channel_ != nullptr && channel_->Send(HandoverChannel::Kind::kReady)) channel_->Receive();
}

void HandoverClient::TakeClients(SharedState& shared, std::vector<std::string> listeners) {
  receiving_ = true;
  threads_.emplace_back([this, &shared, addresses = std::move(listeners)] {
    for (size_t count = 0; channel_->AwaitInput(stop_); ++count) {
      const HandoverChannel::Message message = channel_->Receive();
      if (message.kind == HandoverChannel::Kind::kFailed) break;
      RecordReader record(message.body);
      const size_t listener = std::ranges::find(addresses, record.Text()) - addresses.begin();
      if (message.descriptor < 0 || listener == addresses.size()) {
        close(message.descriptor);
        continue;
      }
      const auto state = std::make_shared<const ClientState>(ClientState{
          record.Number() != 0, std::string(record.Text()), std::string(record.Text())});
      shared.reactors[count % shared.reactors.size()].mailbox.Post(
          Accepted{message.descriptor, listener, state});
    }
    receiving_ = false;
  });
}

void HandoverClient::CutDrainShort() const {
  const pid_t process = channel_ == nullptr ? 0 : channel_->Peer().pid;
  if (process > 0) kill(process, SIGTERM);
}

}  // namespace carpool
