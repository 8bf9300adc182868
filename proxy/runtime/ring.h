// The kernel's side of the io_uring engine: the ring, and the buffers that receives land in.
#pragma once

#include <liburing.h>

#include <cstdint>
#include <vector>

#include "proxy/runtime/engine.h"

namespace carpool {

struct Completion {
  uint64_t tag;
  int32_t result;
  uint32_t flags;
};

class Ring {
 public:
  Ring() = default;
  Ring(const Ring&) = delete;
  Ring& operator=(const Ring&) = delete;
  ~Ring();

  // Only the calling thread may use the ring. Returns 0 or an errno value.
  int Open();

  // Prepare the entry before asking for another.
  io_uring_sqe* Entry();
  // If this has a completion of its own, its tag is 0.
  void Cancel(uint64_t tag);

  // Submits every entry and waits, in one system call, then puts all completions in `done`.
  void Enter(int completions, Duration limit, std::vector<Completion>& done);
  // Adds to `done` what Enter() left in the kernel, without sleeping.
  void CatchUp(std::vector<Completion>& done);

  io_uring* get() { return &ring_; }

 private:
  void SubmitAndWait(unsigned completions, Duration limit);
  void Reap();

  io_uring ring_{};
  bool open_ = false;
  std::vector<Completion> reaped_;
};

// A group of provided buffers. Each is a Block, so a receiver can keep one instead of copying it.
//
// The kernel uses the buffers in turn, so it gets only as many as the load needs. Those stay in the
// CPU's cache, and the rest are never touched.
class ReceiveBuffers {
 public:
  ReceiveBuffers(uint16_t group, uint16_t count, size_t block_bytes);
  ReceiveBuffers(const ReceiveBuffers&) = delete;
  ReceiveBuffers& operator=(const ReceiveBuffers&) = delete;
  ~ReceiveBuffers();

  // Returns 0 or an errno value.
  int Register(Ring& ring);

  uint16_t group() const { return group_; }
  // The bytes of a receive's completion. Return() them when they have been handled.
  Slice Received(const Completion& completion) const;
  void Return(const Completion& completion);
  // For when the kernel has run out: as many again, up to `most`. Returns false if it has them all.
  bool ProvideMore(size_t most = SIZE_MAX);

 private:
  void Provide(uint16_t id);

  uint16_t group_;
  size_t block_bytes_;
  std::vector<Block*> blocks_;
  std::vector<uint16_t> withheld_;
  uint32_t returns_ = 0;
  io_uring_buf_ring* shared_;
};

}  // namespace carpool
