// Writes a client's finished operations as text and meta replies.
#pragma once

#include "proxy/client/client_context.h"
#include "proxy/core/operation.h"

namespace carpool {

class TextWriter {
 public:
  explicit TextWriter(ClientContext& context) : context_(context) {}

  // Takes the operations in the order asked.
  void Write(Operation& operation, Buffer& output);

 private:
  void WriteKeyOfGet(const Operation& operation, Buffer& output);

  ClientContext& context_;
  bool some_key_answered_ = false;  // of the get that is being written
  bool some_key_unrouted_ = false;
};

}  // namespace carpool
