// What a request came to, whichever dialect reported it. The bytes of a value travel beside it.
#pragma once

#include <cstdint>

#include "protocol/request.h"

namespace carpool {

enum class Status : uint8_t {
  kOk,  // a hit, or a change that was made
  kMiss,
  kNotStored,
  kExists,
  kError,  // the body is the error line
};

struct Outcome {
  Status status = Status::kOk;
  // Whether a body goes with it: a value, the result of incr, or the line of `me` or of an error.
  bool has_body = false;
  uint32_t flags = 0;         // f
  uint64_t cas = 0;           // c
  MetaFlags meta;             // the flags that a meta reply carried
  int64_t ttl = 0;            // t; -1 is unlimited
  uint32_t size = 0;          // s
  uint32_t idle_seconds = 0;  // l
  uint32_t hit_before = 0;    // h
};

}  // namespace carpool
