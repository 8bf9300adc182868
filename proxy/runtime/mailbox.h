// Carries messages from any thread to one. Looking into an empty mailbox takes no lock.
#pragma once

#include <atomic>
#include <functional>
#include <mutex>
#include <utility>
#include <vector>

namespace carpool {

template <typename Message>
class Mailbox {
 public:
  // `wake` ends the reader's sleep, from the sender's thread.
  explicit Mailbox(std::function<void()> wake) : wake_(std::move(wake)) {}

  void Post(Message message) {
    std::unique_lock lock(mutex_);
    messages_.push_back(std::move(message));
    const bool first = !has_mail_.exchange(true);
    lock.unlock();
    if (first) wake_();
  }

  // In the order posted.
  std::vector<Message> TakeAll() {
    if (!has_mail_.load()) return {};
    const std::scoped_lock lock(mutex_);
    has_mail_.store(false);
    return std::exchange(messages_, {});
  }

  void Wake() const { wake_(); }

 private:
  std::function<void()> wake_;
  std::atomic<bool> has_mail_ = false;
  std::mutex mutex_;
  std::vector<Message> messages_;
};

}  // namespace carpool
