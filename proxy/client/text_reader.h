// Turns a client's text and meta requests into operations, as fast as its pipeline admits them.
#pragma once

#include <string>
#include <string_view>

#include "protocol/request_parser.h"
#include "proxy/client/request_reader.h"

namespace carpool {

class TextReader : RequestReader {
 public:
  TextReader(ClientContext& context, Pipeline& pipeline);

  // Takes what it can off `input`, whose bytes lie in `block` if that is not null.
  ReadStatus Read(std::string_view& input, Block* block);

  bool inside_request() const { return parser_.inside_data() || !keys_.empty(); }
  size_t kept_bytes() const { return kept_keys_.size(); }
  size_t value_bytes() const { return store_ == nullptr ? 0 : store_->data.size(); }

 private:
  bool Handle(RequestParser::Event event, Block* block);
  bool OnRequest(const Request& request);
  void OnTooLarge(const Request& request);
  void SubmitNextKey();
  // `line` is a constant.
  void Answer(std::string_view line);
  void KeepKeys();

  RequestParser parser_;
  OperationPtr store_;  // whose value is arriving
  // The keys of the parser's request that have no operation yet. They lie in the input during
  // Read(), and in `kept_keys_` between calls.
  std::string_view keys_;
  std::string kept_keys_;
};

}  // namespace carpool
