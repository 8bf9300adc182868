#include "proxy/client/key_order.h"

#include <utility>

namespace carpool {
namespace {

using State = Operation::Ticket::State;

bool IsSettledInOrder(const Operation& operation) {
  return operation.ticket.state == State::kRunning && !operation.ticket.overtakes;
}

}  // namespace

void KeyOrder::Link(Operation& operation) {
  Operation*& latest = lobby_.latest_on_key[{operation.origin.client, operation.hash}];
  if (latest != nullptr) latest->ticket.later_on_key = &operation;
  operation.ticket.earlier_on_key = std::exchange(latest, &operation);
  operation.ticket.linked = true;
  ++linked_;
}

Operation* KeyOrder::Unlink(Operation& operation) {
  const Operation::Ticket& ticket = operation.ticket;
  pinned_ -= static_cast<int>(ticket.pinned);
  if (!ticket.linked) return nullptr;
  --linked_;
  Operation* const earlier = ticket.earlier_on_key;
  if (earlier != nullptr) earlier->ticket.later_on_key = ticket.later_on_key;
  if (ticket.later_on_key != nullptr) {
    ticket.later_on_key->ticket.earlier_on_key = earlier;
  } else if (earlier != nullptr) {
    lobby_.latest_on_key[{operation.origin.client, operation.hash}] = earlier;
  } else {
    lobby_.latest_on_key.erase({operation.origin.client, operation.hash});
  }
  return ticket.later_on_key;
}

bool KeyOrder::MayStart(Operation& operation) {
  const Operation* earlier = operation.ticket.earlier_on_key;
  if (earlier == nullptr) return true;
  if (!IsSettledInOrder(*earlier)) return false;
  const bool both_read = IsRead(operation.request) && IsRead(earlier->request);
  const bool follows = !both_read || earlier->origin.follows_earlier;
  if (follows && !(both_read ? MayFollow(*earlier) : PinEarlier(operation))) return false;
  operation.origin.traffic = earlier->origin.traffic;
  // A retry could read the key before the failed write's delete has reached the server.
  operation.origin.may_retry = !follows;
  operation.origin.follows_earlier = follows;
  return true;
}

bool KeyOrder::MayFollow(const Operation& earlier) const {
  return IsSettledInOrder(earlier) && earlier.origin.in_wire_order &&
         earlier.ticket.routes == lobby_.routes;
}

// Looks back as far as the last write, which did the same for all before it.
bool KeyOrder::PinEarlier(const Operation& operation) {
  Operation* const first = operation.ticket.earlier_on_key;
  const auto next = [](const Operation* earlier) {
    return IsRead(earlier->request) ? earlier->ticket.earlier_on_key : nullptr;
  };
  const auto needs_pin = [](const Operation* earlier) {
    return ReturnsItem(earlier->request) && !earlier->ticket.pinned;
  };
  int pinned = pinned_;
  for (const Operation* earlier = first; earlier != nullptr; earlier = next(earlier)) {
    pinned += static_cast<int>(needs_pin(earlier));
    if (!MayFollow(*earlier) || earlier->origin.traffic != first->origin.traffic ||
        pinned > max_pinned())
      return false;
  }
  for (Operation* earlier = first; earlier != nullptr; earlier = next(earlier)) {
    if (needs_pin(earlier)) Pin(*earlier);
    earlier->origin.may_recall = false;
  }
  return true;
}

void KeyOrder::Pin(Operation& operation) {
  operation.ticket.pinned = true;
  ++pinned_;
}

void KeyOrder::OnDeferred(const Operation& operation) {
  for (Operation* later = operation.ticket.later_on_key;
       later != nullptr && IsSettledInOrder(*later); later = later->ticket.later_on_key) {
    later->ticket.overtakes = true;
  }
}

}  // namespace carpool
