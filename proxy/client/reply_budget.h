// The memory that one client's values may take, from its request until its socket has taken them.
//
// The size of a reply is unknown until it comes, and a shared upstream is never paused. So each
// request reserves what its reply is expected to need, which for a new client is nothing. A reply
// that needs more than is left is dropped, and fetched again when there is room.
#pragma once

#include <algorithm>
#include <cstddef>

#include "proxy/client/client_context.h"
#include "proxy/core/operation.h"

namespace carpool {

class ReplyBudget {
 public:
  explicit ReplyBudget(ClientContext& context) : context_(context) {}

  // Null once the client has gone.
  void set_output(const Buffer* output) { output_ = output; }
  size_t unsent_bytes() const { return output_ == nullptr ? 0 : output_->size(); }
  // The values of open stores, and of replies that wait their turn.
  size_t held_bytes() const { return held_bytes_; }

  // Whether the client has so much to read that it is given nothing more.
  bool backed_up() const { return unsent_bytes() >= limits().unsent_bytes; }
  bool HasRoom() const { return Fits(0) && !backed_up(); }

  // Sets and reserves the size that its reply is expected to have, which is at least `known_bytes`.
  void Reserve(Operation& operation, size_t known_bytes = 0) {
    if (!ReturnsItem(operation.request)) return;
    known_bytes = std::max(known_bytes, context_.value_sizes.Find(operation.hash));
    operation.context.expected_bytes = known_bytes != 0 ? known_bytes : mean_bytes_;
    reserved_bytes_ += operation.context.expected_bytes;
  }

  // Ends the reservation of an operation that has run, and learns from its reply.
  void Release(const Operation& operation) {
    reserved_bytes_ -= operation.context.expected_bytes;
    if (operation.outcome.status == Status::kError) return;
    if (IsStore(operation.request.command)) return NoteSize(operation.hash, operation.data.size());
    if (!ReturnsItem(operation.request)) return;
    const size_t bytes = operation.body.size();
    // A value that is known by its key says nothing about the client's other keys.
    if (bytes < limits().large_value_bytes || context_.value_sizes.Find(operation.hash) == 0) {
      mean_bytes_ = (7 * mean_bytes_ + bytes) / 8;
    }
    NoteSize(operation.hash, bytes);
  }

  // Whether the reply can be kept, after Release(). The oldest one always can, if the client reads.
  bool Covers(const Operation& operation, bool is_oldest) const {
    const size_t bytes = operation.body.size();
    if (bytes < limits().least_dropped_bytes || (is_oldest && !backed_up())) return true;
    return Fits(bytes) ||
           (bytes <= operation.context.expected_bytes && !context_.reactor.short_of_memory);
  }

  void Hold(size_t bytes) { held_bytes_ += bytes; }
  void Free(size_t bytes) { held_bytes_ -= bytes; }

 private:
  static constexpr size_t kBudgetBytesWhenShort = size_t{64} << 10;

  const FlowLimits& limits() const { return context_.reactor.config->flow; }

  void NoteSize(uint64_t hash, size_t bytes) {
    if (bytes < limits().large_value_bytes) return context_.value_sizes.Forget(hash);
    context_.value_sizes.Remember(hash, bytes);
  }

  bool Fits(size_t bytes) const {
    return bytes + held_bytes_ + reserved_bytes_ + unsent_bytes() <
           (context_.reactor.short_of_memory ? kBudgetBytesWhenShort : limits().budget_bytes);
  }

  ClientContext& context_;
  const Buffer* output_ = nullptr;
  size_t held_bytes_ = 0;
  size_t reserved_bytes_ = 0;
  size_t mean_bytes_ = 0;  // of its recent replies
};

}  // namespace carpool
