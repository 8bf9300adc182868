// A queue of chunks of bytes that overflows into a nameless file in $TMPDIR.
#pragma once

#include <fcntl.h>
#include <unistd.h>

#include <cerrno>
#include <cstdlib>
#include <deque>
#include <string>
#include <utility>

namespace carpool {

class Spool {
 public:
  explicit Spool(size_t max_memory_bytes) : room_bytes_(max_memory_bytes) {}
  Spool(const Spool&) = delete;
  Spool& operator=(const Spool&) = delete;
  ~Spool() {
    if (file_ >= 0) close(file_);
  }

  static std::string Folder() {
    const char* folder = std::getenv("TMPDIR");
    return folder == nullptr ? "/tmp" : folder;
  }

  bool empty() const { return chunks_.empty(); }

  // Returns 0 or an errno value.
  int Push(std::string bytes) {
    const size_t size = bytes.size();
    if (size <= room_bytes_) {
      room_bytes_ -= size;
      chunks_.push_back({.bytes = std::move(bytes)});
      return 0;
    }
    if (file_ < 0) {
      std::string path = Folder() + "/carpool-XXXXXX";
      file_ = mkostemp(path.data(), O_CLOEXEC);
      if (file_ < 0) return errno;
      unlink(path.c_str());
    }
    errno = ENOSPC;  // a short write sets none
    if (std::cmp_not_equal(pwrite(file_, bytes.data(), size, file_bytes_), size)) return errno;
    chunks_.push_back({.offset = file_bytes_, .size = size});
    file_bytes_ += static_cast<off_t>(size);
    return 0;
  }

  // Returns 0 or an errno value.
  int Pop(std::string& bytes) {
    Chunk chunk = std::move(chunks_.front());
    chunks_.pop_front();
    bytes = std::move(chunk.bytes);
    room_bytes_ += bytes.size();
    if (chunk.size == 0) return 0;
    bytes.resize(chunk.size);
    errno = EIO;
    return std::cmp_equal(pread(file_, bytes.data(), chunk.size, chunk.offset), chunk.size) ? 0
                                                                                            : errno;
  }

 private:
  struct Chunk {
    std::string bytes;
    off_t offset = 0;
    size_t size = 0;  // in the file
  };

  size_t room_bytes_;
  std::deque<Chunk> chunks_;
  int file_ = -1;
  off_t file_bytes_ = 0;
};

}  // namespace carpool
