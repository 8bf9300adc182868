// Wakes a thread that sleeps in its engine or in poll().
#pragma once

#include <sys/eventfd.h>
#include <unistd.h>

#include "proxy/runtime/check.h"

namespace carpool {

class EventFd {
 public:
  EventFd() { Check(descriptor_ >= 0); }
  EventFd(const EventFd&) = delete;
  EventFd& operator=(const EventFd&) = delete;
  ~EventFd() { close(descriptor_); }

  void Notify() const { eventfd_write(descriptor_, 1); }
  // Readable after a ring, until it is read.
  int descriptor() const { return descriptor_; }

 private:
  int descriptor_ = eventfd(0, EFD_CLOEXEC);
};

}  // namespace carpool
