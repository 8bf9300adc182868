// One client connection: its input, its output, the back-pressure between them, and its end. It
// outlives its socket until its last operation is done, and then has the client context dismiss it.
#pragma once

#include <string>
#include <variant>

#include "proxy/client/binary_reader.h"
#include "proxy/client/binary_writer.h"
#include "proxy/client/client_context.h"
#include "proxy/client/pipeline.h"
#include "proxy/client/text_reader.h"
#include "proxy/client/text_writer.h"
#include "proxy/security/authenticator.h"

namespace carpool {

class Client final : Stream::Handler, Task {
 public:
  Client(ClientContext& context, uint64_t id, const Accepted& accepted);
  ~Client() { context_.reactor.backlog_bytes -= counted_bytes_; }

  // Answers the requests that have begun to arrive, then closes. If there is a successor, a plain
  // connection goes to it instead, after the request that is being read.
  void Drain();
  void OnHoldEnded() { Schedule(); }
  // Closes the socket now.
  void Disconnect();
  // Closes it, and drops the requests that have not begun.
  void Evict();
  // The memory that Evict() would free, once its open operations are done.
  size_t footprint() const;

 private:
  void OnReceive(const Slice& slice) override;
  void OnSent() override;
  void OnEnd(int error) override;
  void Run() override;

  void Resume(const ClientState& state);
  void ChooseProtocol(char first_byte);
  void Read(std::string_view& input, Block* block);
  void ReadBacklog();
  void WriteReplies();
  void Pace();
  bool HoldsOutput();
  void Flush(Stream::Notice notice);
  bool Admit(std::string_view& input);
  size_t backlog_bytes() const { return backlog_.size() - backlog_read_; }
  bool inside_request() const;
  bool WantsNoMoreInput() const;
  bool MayLeave() const;
  void Leave();

  ClientContext& context_;
  Pipeline pipeline_;
  std::variant<TextReader, BinaryReader> reader_;
  std::variant<TextWriter, BinaryWriter> writer_;
  std::unique_ptr<Authenticator> authenticator_;  // until it has logged in
  StreamPtr stream_;
  int descriptor_;  // the stream's
  // Input that is not a whole line or header yet, or that the pipeline had no room for.
  std::string backlog_;
  size_t backlog_read_ = 0;
  size_t counted_bytes_ = 0;  // its part of the reactor's backlog_bytes
  ReadStatus read_status_ = ReadStatus::kNeedMore;
  bool protocol_chosen_ = false;
  bool input_ended_ = false;
  bool draining_ = false;
  bool logged_in_ = false;
  Timer stall_timer_;
  Timer hold_timer_;
};

}  // namespace carpool
