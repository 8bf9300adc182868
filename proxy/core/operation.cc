#include "proxy/core/operation.h"

#include "balancer/hash.h"

namespace carpool {
namespace {

constexpr size_t kMaxFreeOperations = 16384;

// Assigning {} builds it on the stack first, and reading that back stalls the CPU.
template <typename Part>
void Renew(Part& part) {
  std::construct_at(&part);
}

std::string_view ErrorLine(Failure failure) {
  switch (failure) {
    case Failure::kOverloaded: return "SERVER_ERROR server overloaded";
    case Failure::kTimeout:
    case Failure::kExpired: return "SERVER_ERROR server timed out";
    case Failure::kBroken: return "SERVER_ERROR connection to server lost";
    case Failure::kTooLarge: return "SERVER_ERROR value larger than max_value_bytes";
    case Failure::kNoRoute: return "SERVER_ERROR no route for key";
    case Failure::kNoLeases: return "SERVER_ERROR leases are off for this key";
    default: return "SERVER_ERROR server unavailable";
  }
}

}  // namespace

void Operation::Assign(const Request& from, std::string_view key, uint64_t key_hash) {
  request = from;
  hash = key_hash;
  // Not memcpy(): for a bounded size it becomes a string instruction, which is slow to start.
  const auto keep = [this](std::string_view text) {
    char* const start = text_.data() + text_bytes_;
    text_bytes_ += text.size();
    return std::string_view(start, std::copy_n(text.begin(), text.size(), start));
  };
  text_bytes_ = 0;
  request.key = keep(key.substr(0, kMaxKeyBytes));
  request.opaque = keep(from.opaque.substr(0, kMaxOpaqueBytes));
}

void Operation::SetFailure(Failure failure) {
  attempt.failure = failure;
  SetRefusal(ErrorLine(failure));
}

void Operation::SetRefusal(std::string_view line) {
  outcome = {.status = Status::kError, .has_body = true};
  body.Clear();
  body.Append(line);
}

void Operation::TakeOutcome(const Operation& other) {
  attempt = other.attempt;
  outcome = other.outcome;
  body.Clear();
  body.Append(other.body);
}

void Operation::Rewind() {
  Renew(attempt);
  Renew(outcome);
  body.Clear();
}

OperationPtr OperationPool::Make(const Request& request, std::string_view key, uint64_t key_hash) {
  if (free_.empty()) free_.push_back(std::make_unique<Operation>());
  OperationPtr operation(free_.back().release(), {this});
  free_.pop_back();
  if (!free_.empty()) free_.back()->Prefetch();
  ++in_use_;
  operation->Assign(request, key, key_hash);
  return operation;
}

OperationPtr OperationPool::Spawn(const Operation& parent, const Request& request,
                                  const Buffer* data) {
  OperationPtr operation =
      Make(request, request.key == parent.request.key ? parent.hash : Hash(request.key));
  operation->context = parent.context;
  operation->context.may_recall = false;
  operation->context.direct_to = nullptr;
  if (data != nullptr) operation->data.Append(*data);
  return operation;
}

void OperationPool::Give(Operation* operation) {
  std::unique_ptr<Operation> owned(operation);
  Check(operation->frames_.empty());
  --in_use_;
  if (free_.size() == kMaxFreeOperations) return;
  operation->Rewind();
  operation->data.Clear();
  Renew(operation->entry);
  Renew(operation->context);
  free_.push_back(std::move(owned));
}

}  // namespace carpool
