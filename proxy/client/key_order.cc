#include "proxy/client/key_order.h"

#include <utility>

namespace carpool {
namespace {

using State = Operation::QueueEntry::State;

bool IsSettledInOrder(const Operation& operation) {
  return operation.entry.state == State::kRunning && !operation.entry.overtakes;
}

}  // namespace

void KeyOrder::Link(Operation& operation) {
  Operation*& latest = context_.latest_on_key[{operation.context.client, operation.hash}];
  if (latest != nullptr) latest->entry.later_on_key = &operation;
  operation.entry.earlier_on_key = std::exchange(latest, &operation);
  operation.entry.linked = true;
  ++linked_;
}

Operation* KeyOrder::Unlink(Operation& operation) {
  const Operation::QueueEntry& entry = operation.entry;
  pinned_ -= static_cast<int>(entry.pinned);
  if (!entry.linked) return nullptr;
  --linked_;
  Operation* const earlier = entry.earlier_on_key;
  if (earlier != nullptr) earlier->entry.later_on_key = entry.later_on_key;
  if (entry.later_on_key != nullptr) {
    entry.later_on_key->entry.earlier_on_key = earlier;
  } else if (earlier != nullptr) {
    context_.latest_on_key[{operation.context.client, operation.hash}] = earlier;
  } else {
    context_.latest_on_key.erase({operation.context.client, operation.hash});
  }
  return entry.later_on_key;
}

bool KeyOrder::MayStart(Operation& operation) {
  const Operation* earlier = operation.entry.earlier_on_key;
  if (earlier == nullptr) return true;
  if (!IsSettledInOrder(*earlier)) return false;
  const bool both_read = IsRead(operation.request) && IsRead(earlier->request);
  const bool follows = !both_read || earlier->context.follows_earlier;
  if (follows && !(both_read ? MayFollow(*earlier) : PinEarlier(operation))) return false;
  operation.context.traffic = earlier->context.traffic;
  // A retry could read the key before the failed write's delete has reached the server.
  operation.context.may_retry = !follows;
  operation.context.follows_earlier = follows;
  return true;
}

bool KeyOrder::MayFollow(const Operation& earlier) const {
  return IsSettledInOrder(earlier) && earlier.context.in_wire_order &&
         earlier.entry.routes == context_.routes;
}

// Looks back as far as the last write, which did the same for all before it.
bool KeyOrder::PinEarlier(const Operation& operation) {
  Operation* const first = operation.entry.earlier_on_key;
  const auto next = [](const Operation* earlier) {
    return IsRead(earlier->request) ? earlier->entry.earlier_on_key : nullptr;
  };
  const auto needs_pin = [](const Operation* earlier) {
    return ReturnsItem(earlier->request) && !earlier->entry.pinned;
  };
  int pinned = pinned_;
  for (const Operation* earlier = first; earlier != nullptr; earlier = next(earlier)) {
    pinned += static_cast<int>(needs_pin(earlier));
    if (!MayFollow(*earlier) || earlier->context.traffic != first->context.traffic ||
        pinned > max_pinned())
      return false;
  }
  for (Operation* earlier = first; earlier != nullptr; earlier = next(earlier)) {
    if (needs_pin(earlier)) Pin(*earlier);
    earlier->context.may_recall = false;
  }
  return true;
}

void KeyOrder::Pin(Operation& operation) {
  operation.entry.pinned = true;
  ++pinned_;
}

void KeyOrder::OnDeferred(const Operation& operation) {
  for (Operation* later = operation.entry.later_on_key;
       later != nullptr && IsSettledInOrder(*later); later = later->entry.later_on_key) {
    later->entry.overtakes = true;
  }
}

}  // namespace carpool
