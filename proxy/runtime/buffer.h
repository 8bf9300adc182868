// Byte queues made of pooled, reference-counted blocks.
//
// Small pieces are copied together, and large ones are shared, so a large value goes from the
// receive buffer to any number of clients without a copy. Blocks belong to one thread: their
// counts are not atomic.
#pragma once

#include <absl/container/inlined_vector.h>

#include <cstddef>
#include <cstdint>
#include <span>
#include <string>
#include <string_view>

namespace carpool {

class alignas(std::max_align_t) Block {
 public:
  static constexpr size_t kMaxCapacity = size_t{64} << 10;

  // A block with one reference, and room for `bytes` or kMaxCapacity, whichever is less.
  static Block* Make(size_t bytes);

  // Of all blocks that this thread has made and not yet released.
  static size_t BytesInUse();

  void Retain() { ++references_; }
  void Release() {
    if (--references_ == 0) Recycle();
  }
  bool shared() const { return references_ > 1; }

  char* data() { return reinterpret_cast<char*>(this + 1); }
  size_t capacity() const { return capacity_; }

 private:
  friend class BlockPool;

  explicit Block(uint32_t capacity) : capacity_(capacity) {}
  void Recycle();

  uint32_t references_ = 1;
  uint32_t capacity_;
};

// Takes a container's memory from the thread's blocks, so that it can grow and shrink at no cost.
template <typename Element>
struct BlockAllocator {
  // NOLINTBEGIN(readability-identifier-naming): the standard library chooses these names.
  using value_type = Element;

  static Element* allocate(size_t count) {
    if (!Fits(count)) return std::allocator<Element>().allocate(count);
    return reinterpret_cast<Element*>(Block::Make(count * sizeof(Element))->data());
  }
  static void deallocate(Element* elements, size_t count) {
    if (!Fits(count)) return std::allocator<Element>().deallocate(elements, count);
    (reinterpret_cast<Block*>(elements) - 1)->Release();
  }
  // NOLINTEND(readability-identifier-naming)

  static bool Fits(size_t count) { return count * sizeof(Element) <= Block::kMaxCapacity; }
  bool operator==(const BlockAllocator&) const = default;
};

// Borrowed bytes, and the block that they lie in, if any.
struct Slice {
  std::string_view bytes;
  Block* block = nullptr;
};

class Buffer {
 public:
  // Below this a copy is cheaper than another entry in a send.
  static constexpr size_t kLeastSharedBytes = 4096;

  // `least_block_bytes` suits a buffer that will be appended to many times.
  explicit Buffer(uint32_t least_block_bytes = 0) : least_block_bytes_(least_block_bytes) {}
  Buffer(const Buffer&) = delete;
  Buffer& operator=(const Buffer&) = delete;
  ~Buffer() { Clear(); }

  size_t size() const { return size_; }
  bool empty() const { return size_ == 0; }
  std::span<const Slice> slices() const { return std::span(slices_).subspan(first_); }
  std::string ToString() const;

  // Appending never moves the bytes that are already here, so they can be on their way out.
  void Append(std::string_view bytes) {
    if (bytes.size() > room_ || bytes.empty()) return AppendAcrossBlocks(bytes);
    Commit(bytes.copy(tail_, bytes.size()));
  }
  void Append(const Slice& slice);
  void Append(const Buffer& other) {
    for (const Slice& slice : other.slices()) Append(slice);
  }

  // Takes bytes in no block, which must stay as they are until they are consumed.
  void Borrow(std::string_view bytes) {
    slices_.push_back({bytes});
    size_ += bytes.size();
    tail_ = nullptr;
    room_ = 0;
  }
  // Room for `bytes` in one piece, or null. Commit() appends what was written there.
  char* Reserve(size_t bytes) { return bytes <= room_ ? tail_ : nullptr; }
  void Commit(size_t bytes) {
    std::string_view& last = slices_.back().bytes;
    last = {last.data(), last.size() + bytes};
    tail_ += bytes;
    room_ -= bytes;
    size_ += bytes;
  }
  // Drops bytes from the front.
  void Consume(size_t bytes);
  void Clear() {
    if (size_ > 0) Consume(size_);
  }

 private:
  void AppendAcrossBlocks(std::string_view bytes);

  absl::InlinedVector<Slice, 1, BlockAllocator<Slice>> slices_;
  size_t size_ = 0;
  char* tail_ = nullptr;  // the free end of the last block, if this buffer made that block
  size_t room_ = 0;
  uint32_t first_ = 0;  // the slices before it are consumed
  uint32_t least_block_bytes_;
};

}  // namespace carpool
