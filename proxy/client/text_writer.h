// Writes a client's finished operations as text and meta replies.
#pragma once

#include "proxy/client/lobby.h"
#include "proxy/core/operation.h"

namespace carpool {

class TextWriter {
 public:
  explicit TextWriter(Lobby& lobby) : lobby_(lobby) {}

  // Takes the operations in the order asked.
  void Write(Operation& operation, Buffer& output);

 private:
  void WriteKeyOfGet(const Operation& operation, Buffer& output);

  Lobby& lobby_;
  bool some_key_answered_ = false;  // of the get that is being written
};

}  // namespace carpool
