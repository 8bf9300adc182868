#include "proxy/runtime/buffer.h"

#include <algorithm>
#include <array>
#include <bit>
#include <new>
#include <utility>
#include <vector>

namespace carpool {

// Keeps a thread's free blocks, by powers of two, up to a bound for each size.
class BlockPool {
 public:
  BlockPool() = default;
  BlockPool(const BlockPool&) = delete;
  BlockPool& operator=(const BlockPool&) = delete;
  ~BlockPool() {
    for (const FreeList& free_list : free_lists_) {
      for (Block* block : free_list) ::operator delete(block);
    }
  }

  Block* Take(size_t bytes) {
    const auto capacity =
        static_cast<uint32_t>(std::bit_ceil(std::clamp(bytes, kMinCapacity, Block::kMaxCapacity)));
    FreeList& free_list = free_lists_.at(std::countr_zero(capacity));
    bytes_in_use_ += capacity;
    if (free_list.empty()) return new (::operator new(sizeof(Block) + capacity)) Block(capacity);
    void* memory = free_list.back();
    free_list.pop_back();
    return new (memory) Block(capacity);
  }

  size_t bytes_in_use() const { return bytes_in_use_; }

  void Give(Block* block) {
    bytes_in_use_ -= block->capacity_;
    FreeList& free_list = free_lists_.at(std::countr_zero(block->capacity_));
    if ((free_list.size() + 1) * block->capacity_ > kMaxShelfBytes) return ::operator delete(block);
    free_list.push_back(block);
  }

 private:
  static constexpr size_t kMinCapacity = 128;
#ifdef __SANITIZE_ADDRESS__
  static constexpr size_t kMaxShelfBytes = 0;  // reuse would hide a use after release
#else
  static constexpr size_t kMaxShelfBytes = size_t{4} << 20;
#endif

  // Not a list through the blocks: following one would read memory that has gone cold.
  using FreeList = std::vector<Block*>;

  std::array<FreeList, std::bit_width(Block::kMaxCapacity)> free_lists_{};
  size_t bytes_in_use_ = 0;
};

namespace {

thread_local BlockPool pool;

}  // namespace

Block* Block::Make(size_t bytes) { return pool.Take(bytes); }

size_t Block::BytesInUse() { return pool.bytes_in_use(); }

void Block::Recycle() { pool.Give(this); }

std::string Buffer::ToString() const {
  std::string text;
  for (const Slice& slice : slices()) text += slice.bytes;
  return text;
}

void Buffer::Append(const Slice& slice) {
  // A piece pins its whole block, so it must fill a fair part of it.
  if (slice.bytes.size() < kLeastSharedBytes || slice.block == nullptr ||
      slice.bytes.size() < slice.block->capacity() / 4) {
    return Append(slice.bytes);
  }
  slice.block->Retain();
  slices_.push_back(slice);
  size_ += slice.bytes.size();
  room_ = 0;
}

void Buffer::AppendAcrossBlocks(std::string_view bytes) {
  while (!bytes.empty()) {
    if (room_ == 0) {
      // Blocks double along a run of copies, and start small again after a shared piece.
      const bool in_run = !slices_.empty() && slices_.back().bytes.end() == tail_;
      const size_t doubled = in_run ? 2 * slices_.back().block->capacity() : 0;
      Block* block = Block::Make(std::max({bytes.size(), doubled, size_t{least_block_bytes_}}));
      tail_ = block->data();
      room_ = block->capacity();
      slices_.push_back({{tail_, tail_}, block});
    }
    const size_t taken = bytes.copy(tail_, room_);
    Commit(taken);
    bytes.remove_prefix(taken);
  }
}

void Buffer::Consume(size_t bytes) {
  size_ -= bytes;
  while (bytes > 0) {
    Slice& slice = slices_[first_];
    const size_t taken = std::min(bytes, slice.bytes.size());
    slice.bytes.remove_prefix(taken);
    bytes -= taken;
    if (!slice.bytes.empty()) break;
    if (slice.block != nullptr) slice.block->Release();
    ++first_;
  }
  if (size_ == 0) {
    slices_.clear();
    first_ = 0;
    room_ = 0;
  } else if (first_ > slices_.size() / 2) {
    slices_.erase(slices_.begin(), slices_.begin() + std::exchange(first_, 0));
  }
}

}  // namespace carpool
