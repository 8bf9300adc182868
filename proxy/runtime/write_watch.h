// Tells whether some program has changed a file and has yet to close it.
#pragma once

#include <cstdint>
#include <filesystem>

namespace carpool {

class WriteWatch {
 public:
  enum class State : uint8_t {
    kReplaced,  // or never changed
    kOpen,
    kRewritten,  // in place, and closed since
  };

  explicit WriteWatch(std::filesystem::path path);
  WriteWatch(const WriteWatch&) = delete;
  WriteWatch& operator=(const WriteWatch&) = delete;
  ~WriteWatch();

  // It sees only what is written on this host, after its first call.
  State Poll();

 private:
  void ReadEvents();
  // Returns whether `path` is now another file than the one that `watch` was on.
  bool Follow(const std::filesystem::path& path, int& watch) const;

  std::filesystem::path path_;
  std::filesystem::path target_;  // with its links resolved
  int inotify_;
  // The folder shows writes to a new file of that name, and the file those through a bind mount.
  int folder_watch_ = -1;
  int file_watch_ = -1;
  State state_ = State::kReplaced;
};

}  // namespace carpool
