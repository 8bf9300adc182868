// Writes a client's finished operations as binary replies.
//
// A run of quiet gets is treated as one get of several keys: a key whose server failed counts as a
// miss, unless that is true of all of them. Then one error comes before the reply that ends the
// run. Clients take an error in the middle of a run for its end, and would misread the hits after
// it.
#pragma once

#include <string>

#include "protocol/binary_header.h"
#include "proxy/client/client_context.h"
#include "proxy/core/operation.h"

namespace carpool {

class BinaryWriter {
 public:
  explicit BinaryWriter(ClientContext& context) : context_(context) {}

  // Takes the operations in the order asked.
  void Write(Operation& operation, Buffer& output);

 private:
  void WriteKeyOfRun(const BinaryHeader& asked, const Operation& operation, Buffer& output);
  void EndRun(Buffer& output);
  void WriteStats(const BinaryHeader& asked, std::string_view topic, Buffer& output) const;

  ClientContext& context_;
  bool some_key_answered_ = false;  // of the run that is being written
  std::string held_error_;          // the reply to its first key, while none has been answered
};

}  // namespace carpool
