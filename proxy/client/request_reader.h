// What the readers of both protocols share: it makes a client's operations, and answers those that
// need no server.
#pragma once

#include <cstdint>
#include <string_view>

#include "balancer/hash.h"
#include "proxy/client/client_context.h"
#include "proxy/client/pipeline.h"

namespace carpool {

// Why a reader stopped.
enum class ReadStatus : uint8_t {
  kNeedMore,
  kNoRoom,  // call again, with the rest of the input, when the pipeline has moved
  kQuit,
};

class RequestReader {
 protected:
  RequestReader(ClientContext& context, Pipeline& pipeline)
      : context_(context), reactor_(context.reactor), pipeline_(pipeline) {}

  // The operations that are made until the next call belong to one request.
  void BeginRequest() {
    draw_ = static_cast<uint32_t>(CombineHashes(pipeline_.id() * 0x2545f4914f6cdd1d, ++draws_));
  }

  OperationPtr Make(const Request& request) { return Make(request, request.key); }
  OperationPtr Make(const Request& request, std::string_view key) {
    OperationPtr operation = reactor_.operations.Make(request, key, Hash(key));
    operation->context.draw = draw_;
    return operation;
  }

  // `line` is a constant.
  void SubmitReply(std::string_view line, std::string_view opaque = {}) {
    OperationPtr operation =
        reactor_.operations.Make({.command = Command::kVersion, .opaque = opaque}, 0);
    operation->entry.reply = line;
    pipeline_.SubmitAnswered(std::move(operation));
  }

  ClientContext& context_;
  ReactorContext& reactor_;
  Pipeline& pipeline_;

 private:
  uint64_t draws_ = 0;
  uint32_t draw_ = 0;
};

}  // namespace carpool
