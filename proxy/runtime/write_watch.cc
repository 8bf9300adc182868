#include "proxy/runtime/write_watch.h"

#include <sys/inotify.h>
#include <unistd.h>

#include <array>

namespace carpool {

WriteWatch::WriteWatch(std::filesystem::path path)
    : path_(std::move(path)),
      inotify_(path_.empty() ? -1 : inotify_init1(IN_NONBLOCK | IN_CLOEXEC)) {}

WriteWatch::~WriteWatch() {
  if (inotify_ >= 0) close(inotify_);
}

WriteWatch::State WriteWatch::Poll() {
  if (inotify_ < 0) return state_;
  ReadEvents();
  std::error_code error;
  const std::filesystem::path target = std::filesystem::canonical(path_, error);
  if (error) return state_;
  const bool moved = Follow(target.parent_path(), folder_watch_);
  if (std::exchange(target_, target) != target || moved) state_ = State::kReplaced;
  Follow(target, file_watch_);
  return state_;
}

void WriteWatch::ReadEvents() {
  alignas(inotify_event) std::array<char, 4096> bytes{};
  for (ssize_t count = 0; (count = read(inotify_, bytes.data(), bytes.size())) > 0;) {
    for (const char* at = bytes.data(); at < bytes.data() + count;) {
      const auto* event = reinterpret_cast<const inotify_event*>(at);
      at += sizeof(inotify_event) + event->len;
      const bool by_name =
          event->wd == folder_watch_ && event->len > 0 && target_.filename() == event->name;
      if (!by_name && event->wd != file_watch_) continue;
      if ((event->mask & IN_MODIFY) != 0) state_ = State::kOpen;
      if ((event->mask & IN_CLOSE_WRITE) != 0 && state_ == State::kOpen) state_ = State::kRewritten;
      if ((event->mask & IN_MOVED_TO) != 0) state_ = State::kReplaced;
    }
  }
}

bool WriteWatch::Follow(const std::filesystem::path& path, int& watch) const {
  const int old = std::exchange(
      watch, inotify_add_watch(inotify_, path.c_str(), IN_MODIFY | IN_CLOSE_WRITE | IN_MOVED_TO));
  if (old != watch && old >= 0) inotify_rm_watch(inotify_, old);
  return old != watch;
}

}  // namespace carpool
