// Turns a client's binary requests into operations, as fast as its pipeline admits them.
#pragma once

#include <string_view>

#include "protocol/binary_parser.h"
#include "proxy/client/request_reader.h"

namespace carpool {

class BinaryReader : RequestReader {
 public:
  BinaryReader(ClientContext& context, Pipeline& pipeline);

  // Takes what it can off `input`, whose bytes lie in `block` if that is not null.
  ReadStatus Read(std::string_view& input, Block* block);

  // Whether the client has begun something that it has yet to finish.
  bool inside_request() const { return parser_.inside_data() || inside_run_; }
  static size_t kept_bytes() { return 0; }
  size_t value_bytes() const { return store_ == nullptr ? 0 : store_->data.size(); }

 private:
  bool Handle(BinaryParser::Event event, Block* block);
  bool OnRequest(const Request& request);
  void OnTooLarge(const Request& request);
  OperationPtr MakeKeyed(const Request& request);

  BinaryParser parser_;
  OperationPtr store_;       // whose value is arriving
  bool inside_run_ = false;  // of quiet gets, which is this protocol's get of several keys
};

}  // namespace carpool
