// Wakes a thread that sleeps in its engine or in poll().
#pragma once

#include <sys/eventfd.h>
#include <unistd.h>

#include "proxy/io/check.h"

namespace carpool {

class Doorbell {
 public:
  Doorbell() { Check(descriptor_ >= 0); }
  Doorbell(const Doorbell&) = delete;
  Doorbell& operator=(const Doorbell&) = delete;
  ~Doorbell() { close(descriptor_); }

  void Ring() const { eventfd_write(descriptor_, 1); }
  // Readable after a ring, until it is read.
  int descriptor() const { return descriptor_; }

 private:
  int descriptor_ = eventfd(0, EFD_CLOEXEC);
};

}  // namespace carpool
