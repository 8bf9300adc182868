// Turns a client's text and meta requests into operations, as fast as its pipeline admits them.
#pragma once

#include <string>
#include <string_view>

#include "protocol/request_parser.h"
#include "proxy/client/lobby.h"
#include "proxy/client/pipeline.h"

namespace carpool {

class TextReader {
 public:
  enum class Halt : uint8_t {
    kNeedMore,
    kNoRoom,  // call again, with the rest of the input, when the pipeline has moved
    kQuit,
  };

  TextReader(Lobby& lobby, Pipeline& pipeline);

  // Takes what it can off `input`, whose bytes lie in `block` if that is not null.
  Halt Read(std::string_view& input, Block* block, size_t unsent_bytes);

  bool inside_value() const { return parser_.inside_data(); }

 private:
  bool Handle(RequestParser::Event event, Block* block);
  bool OnRequest(const Request& request);
  void OnTooLarge(const Request& request);
  void SubmitNextKey();
  OperationPtr Make(const Request& request);
  // `line` is a constant.
  void Answer(std::string_view line);
  void KeepKeys();

  Workshop& workshop_;
  Pipeline& pipeline_;
  RequestParser parser_;
  OperationPtr store_;  // whose value is arriving
  uint32_t draw_ = 0;
  uint64_t draws_ = 0;
  // The keys of the parser's request that have no operation yet. They lie in the input during
  // Read(), and in `kept_keys_` between calls.
  std::string_view keys_;
  std::string kept_keys_;
};

}  // namespace carpool
