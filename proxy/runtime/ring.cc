#include "proxy/runtime/ring.h"

#include <unistd.h>

#include <algorithm>
#include <atomic>
#include <cerrno>
#include <cstdlib>

#include "proxy/runtime/check.h"

namespace carpool {
namespace {

constexpr unsigned kMostEntries = 2048;
constexpr unsigned kFewestEntries = 64;
constexpr unsigned kCompletionsPerEntry = 4;
constexpr size_t kFewestBuffers = 8;
constexpr uint32_t kReturnsPerWithdrawal = 1024;

// Linux 6.15 can stop counting an idle ring as iowait. liburing 2.3 has no names for this.
constexpr unsigned kFeatureNoIowait = 1U << 17;
constexpr unsigned kEnterNoIowait = 1U << 7;

uint16_t BufferId(const Completion& completion) {
  return completion.flags >> IORING_CQE_BUFFER_SHIFT;
}

}  // namespace

Ring::~Ring() {
  if (open_) io_uring_queue_exit(&ring_);
}

int Ring::Open() {
  int error = ENOMEM;
  // A limit on locked memory may allow only a smaller ring.
  for (unsigned entries = kMostEntries; error == ENOMEM && entries >= kFewestEntries;
       entries /= 2) {
    io_uring_params params{.cq_entries = entries * kCompletionsPerEntry,
                           .flags = IORING_SETUP_SINGLE_ISSUER | IORING_SETUP_DEFER_TASKRUN |
                                    IORING_SETUP_SUBMIT_ALL | IORING_SETUP_CQSIZE};
    error = -io_uring_queue_init_params(entries, &ring_, &params);
  }
  open_ = error == 0;
  for (unsigned i = 0; open_ && i < ring_.sq.ring_entries; ++i) ring_.sq.array[i] = i;
  return error;
}

io_uring_sqe* Ring::Entry() {
  if (io_uring_sq_space_left(&ring_) == 0) SubmitAndWait(0, {});
  io_uring_sqe* entry = io_uring_get_sqe(&ring_);
  Check(entry != nullptr);
  return entry;
}

void Ring::Cancel(uint64_t tag) {
  io_uring_sqe* entry = Entry();
  io_uring_prep_cancel64(entry, tag, 0);
  entry->user_data = 0;
  entry->flags |= IOSQE_CQE_SKIP_SUCCESS;
}

void Ring::Enter(int completions, Duration limit, std::vector<Completion>& done) {
  SubmitAndWait(reaped_.empty() && limit > Duration() ? completions : 0, limit);
  done.clear();
  done.swap(reaped_);
}

// Newer kernels finish only 20 deferred requests in one call, unless it asks for more.
void Ring::CatchUp(std::vector<Completion>& done) {
  SubmitAndWait(ring_.cq.ring_entries, {});
  done.insert(done.end(), reaped_.begin(), reaped_.end());
  reaped_.clear();
}

// Calls the kernel itself, because liburing's wrappers may call it twice or not at all.
void Ring::SubmitAndWait(unsigned completions, Duration limit) {
  ring_.sq.sqe_head = ring_.sq.sqe_tail;
  std::atomic_ref(*ring_.sq.ktail).store(ring_.sq.sqe_tail, std::memory_order_release);

  constexpr int64_t kNanosPerSecond = 1'000'000'000;
  const __kernel_timespec timeout{limit.count() / kNanosPerSecond, limit.count() % kNanosPerSecond};
  io_uring_getevents_arg argument{};
  if (completions > 0 && limit != Duration::max()) {
    argument.ts = reinterpret_cast<uintptr_t>(&timeout);
  }
  const unsigned flags = IORING_ENTER_GETEVENTS | IORING_ENTER_EXT_ARG |
                         ((ring_.features & kFeatureNoIowait) != 0 ? kEnterNoIowait : 0);
  // A send with no completion counts as a success, so none may stay behind in either queue.
  do {
    const int result = io_uring_enter2(ring_.ring_fd, io_uring_sq_ready(&ring_),
                                       std::min(completions, ring_.cq.ring_entries / 2), flags,
                                       reinterpret_cast<sigset_t*>(&argument), sizeof(argument));
    Check(result >= 0 || result == -ETIME || result == -EINTR || result == -EAGAIN ||
          result == -EBUSY || result == -ENOMEM);
    Reap();
    completions = 0;
  } while (io_uring_sq_ready(&ring_) > 0 || io_uring_cq_has_overflow(&ring_));
}

void Ring::Reap() {
  const unsigned count = io_uring_cq_ready(&ring_);
  for (unsigned i = 0; i < count; ++i) {
    const io_uring_cqe& entry = ring_.cq.cqes[(*ring_.cq.khead + i) & ring_.cq.ring_mask];
    reaped_.push_back({entry.user_data, entry.res, entry.flags});
  }
  io_uring_cq_advance(&ring_, count);
}

ReceiveBuffers::ReceiveBuffers(uint16_t group, uint16_t count, size_t block_bytes)
    : group_(group), block_bytes_(block_bytes), blocks_(count) {
  const auto page = static_cast<size_t>(sysconf(_SC_PAGESIZE));
  const size_t pages = (count * sizeof(io_uring_buf) + page - 1) / page;
  shared_ = static_cast<io_uring_buf_ring*>(std::aligned_alloc(page, pages * page));
  Check(shared_ != nullptr);
  shared_->tail = 0;
  for (uint16_t id = 0; id < count; ++id) {
    blocks_[id] = Block::Make(block_bytes);
    withheld_.push_back(id);
  }
  ProvideMore();
}

ReceiveBuffers::~ReceiveBuffers() {
  for (Block* block : blocks_) block->Release();
  std::free(shared_);
}

int ReceiveBuffers::Register(Ring& ring) {
  io_uring_buf_reg registration{.ring_addr = reinterpret_cast<uintptr_t>(shared_),
                                .ring_entries = static_cast<uint32_t>(blocks_.size()),
                                .bgid = group_};
  return -io_uring_register_buf_ring(ring.get(), &registration, 0);
}

Slice ReceiveBuffers::Received(const Completion& completion) const {
  Block* block = blocks_[BufferId(completion)];
  return {{block->data(), static_cast<size_t>(completion.result)}, block};
}

void ReceiveBuffers::Return(const Completion& completion) {
  Block*& block = blocks_[BufferId(completion)];
  if (block->shared()) {
    block->Release();
    block = Block::Make(block_bytes_);
  }
  if (++returns_ % kReturnsPerWithdrawal == 0 &&
      blocks_.size() - withheld_.size() > kFewestBuffers) {
    return withheld_.push_back(BufferId(completion));
  }
  Provide(BufferId(completion));
}

bool ReceiveBuffers::ProvideMore(size_t most) {
  const size_t doubling = std::max(kFewestBuffers, blocks_.size() - withheld_.size());
  const size_t count = std::min({doubling, most, withheld_.size()});
  for (size_t i = 0; i < count; ++i) {
    Provide(withheld_.back());
    withheld_.pop_back();
  }
  return count > 0;
}

void ReceiveBuffers::Provide(uint16_t id) {
  // Not through `bufs`, which some versions of the header misplace in C++.
  auto& slot = reinterpret_cast<io_uring_buf*>(shared_)[shared_->tail & (blocks_.size() - 1)];
  slot.addr = reinterpret_cast<uintptr_t>(blocks_[id]->data());
  slot.len = block_bytes_;
  slot.bid = id;
  io_uring_buf_ring_advance(shared_, 1);
}

}  // namespace carpool
