#include "proxy/client/client.h"

#include <algorithm>

#include "proxy/client/record_stats.h"
#include "proxy/config/mcrouter_options.h"
#include "proxy/security/tls_stream.h"

namespace carpool {
namespace {

constexpr size_t kMaxBacklogBytes = size_t{256} << 10;
// A client that writes all its requests before it reads would deadlock if we stopped reading too.
constexpr size_t kMaxBacklogWhileUnreadBytes = size_t{8} << 20;
constexpr size_t kMaxIdleBacklogBytes = 1024;
// Past this, the bytes cost more than the send does.
constexpr size_t kMaxHeldOutputBytes = size_t{32} << 10;
// Above the budget and all pinned replies, with the largest values that memcached takes by default.
constexpr size_t kEvictionBytes = size_t{160} << 20;

}  // namespace

Client::Client(ClientContext& context, uint64_t id, const Accepted& accepted)
    : Task(context.reactor.loop, Phase::kClients),
      context_(context),
      pipeline_(context, id, accepted.listener, *this),
      reader_(std::in_place_type<TextReader>, context, pipeline_),
      writer_(std::in_place_type<TextWriter>, context),
      descriptor_(accepted.descriptor),
      stall_timer_(context.reactor.loop, [this] { Evict(); }),
      hold_timer_(context.reactor.loop, [this] {
        Flush(Stream::Notice::kWhenConvenient);
        if (pipeline_.closed()) Schedule();
      }) {
  const Config& config = *context.reactor.config;
  const std::shared_ptr<const Secrets>& secrets = config.security.secrets;
  const bool plain = config.mcrouter && accepted.listener < config.mcrouter->plain_listeners;
  stream_ = AdoptSecurely(context.reactor.loop.engine(), accepted.descriptor,
                          plain ? nullptr : secrets.get(), *this);
  pipeline_.SetOutput(&stream_->output());
  if (secrets != nullptr && !secrets->logins.empty())
    authenticator_ = std::make_unique<Authenticator>(secrets);
  if (accepted.state != nullptr) Resume(*accepted.state);
}

void Client::Resume(const ClientState& state) {
  logged_in_ = state.logged_in;
  if (logged_in_) authenticator_.reset();
  if (state.input.empty()) return;
  // This process wants TLS, and the last one did not.
  if (!stream_->detachable()) return Disconnect();
  ChooseProtocol(state.input.front());
  backlog_ = state.input;
  Schedule();
}

void Client::Drain() {
  if (context_.hand_over && stream_ != nullptr && stream_->detachable()) {
    pipeline_.Close();
  } else {
    draining_ = true;
  }
  Schedule();
}

void Client::Disconnect() {
  stream_.reset();
  pipeline_.SetOutput(nullptr);
  hold_timer_.Cancel();
  stall_timer_.Cancel();
  Schedule();
}

void Client::Evict() {
  context_.reactor.counters.Add(Counter::kEvictedClients);
  context_.reactor.Warn(
      context_.evicted_at,
      "a client was closed, for leaving its replies unread or holding too much memory");
  read_status_ = ReadStatus::kQuit;
  std::string().swap(backlog_);
  backlog_read_ = 0;
  reader_.emplace<TextReader>(context_, pipeline_);
  Disconnect();
}

size_t Client::footprint() const {
  if (stream_ == nullptr && read_status_ == ReadStatus::kQuit) return 0;
  return counted_bytes_ + pipeline_.footprint() +
         (stream_ == nullptr ? 0 : stream_->output().size()) +
         std::visit([](const auto& reader) { return reader.value_bytes(); }, reader_);
}

void Client::OnReceive(const Slice& slice) {
  context_.reactor.counters.Add(Counter::kBytesRead, slice.bytes.size());
  if (read_status_ == ReadStatus::kQuit) return;
  std::string_view input = slice.bytes;
  if (!protocol_chosen_) ChooseProtocol(input.front());
  if (authenticator_ != nullptr) Schedule();
  if (backlog_.empty()) Read(input, slice.block);
  if (input.empty() && read_status_ == ReadStatus::kNeedMore && !draining_ && !pipeline_.closed())
    return;
  backlog_.append(input);
  Schedule();
}

void Client::OnSent() {
  stall_timer_.Cancel();
  Schedule();
}

void Client::OnEnd(int error) {
  input_ended_ = true;
  if (error != 0) return Disconnect();
  Schedule();
}

void Client::ChooseProtocol(char first_byte) {
  protocol_chosen_ = true;
  if (first_byte != BinaryHeader::kMagic || authenticator_ != nullptr) return;
  reader_.emplace<BinaryReader>(context_, pipeline_);
  writer_.emplace<BinaryWriter>(context_);
}

bool Client::Admit(std::string_view& input) {
  const auto verdict = stream_ == nullptr ? Authenticator::Verdict::kRejected
                                          : authenticator_->Read(input, stream_->output());
  read_status_ =
      verdict == Authenticator::Verdict::kRejected ? ReadStatus::kQuit : ReadStatus::kNeedMore;
  logged_in_ = verdict == Authenticator::Verdict::kAdmitted;
  if (logged_in_) authenticator_.reset();
  return logged_in_;
}

void Client::Read(std::string_view& input, Block* block) {
  if (context_.on_hold) {
    read_status_ = ReadStatus::kNoRoom;
    return;
  }
  if (authenticator_ != nullptr && !Admit(input)) return;
  read_status_ = std::visit([&](auto& reader) { return reader.Read(input, block); }, reader_);
}

void Client::ReadBacklog() {
  if (read_status_ == ReadStatus::kQuit ||
      (read_status_ == ReadStatus::kNeedMore && backlog_.empty()))
    return;
  std::string_view input = std::string_view(backlog_).substr(backlog_read_);
  Read(input, nullptr);
  backlog_read_ = backlog_.size() - input.size();
  if (backlog_read_ >= input.size()) backlog_.erase(0, std::exchange(backlog_read_, 0));
  if (backlog_.empty() && backlog_.capacity() > kMaxIdleBacklogBytes) backlog_.shrink_to_fit();
}

void Client::Run() {
  WriteReplies();
  pipeline_.Resume();
  // Writes that have arrived take effect even if nobody is left to hear of it.
  ReadBacklog();

  if (read_status_ == ReadStatus::kNeedMore && WantsNoMoreInput()) read_status_ = ReadStatus::kQuit;
  if (read_status_ == ReadStatus::kQuit && pipeline_.empty() &&
      (stream_ == nullptr || stream_->output().empty())) {
    if (!pipeline_.GiveBackLeases()) context_.dismiss(pipeline_.id());
    return;
  }
  if (MayLeave()) return Leave();
  const size_t kept_bytes =
      backlog_.capacity() +
      std::visit([](const auto& reader) { return reader.kept_bytes(); }, reader_);
  context_.reactor.backlog_bytes += kept_bytes - std::exchange(counted_bytes_, kept_bytes);
  if (stream_ != nullptr) Pace();
}

// Sends what there is, and holds a client back that has too much waiting.
void Client::Pace() {
  const bool over = read_status_ == ReadStatus::kQuit;
  const bool short_of_memory = context_.reactor.short_of_memory;

  Buffer& output = stream_->output();
  const size_t held_bytes = output.size() + pipeline_.held_bytes();
  if (held_bytes > std::max(kEvictionBytes, 2 * context_.reactor.config->max_value_bytes)) {
    return Evict();
  }
  const bool blocked =
      over || read_status_ == ReadStatus::kNoRoom || pipeline_.has_deferred() || pipeline_.closed();
  const bool waits_for_peer =
      pipeline_.backed_up() || (!output.empty() && blocked && pipeline_.idle());
  if (waits_for_peer && !stall_timer_.armed()) {
    stall_timer_.ArmAfter(context_.reactor.config->client_stall_timeout);
  }
  if (waits_for_peer) {
    Flush(Stream::Notice::kPromptly);
  } else if (!output.empty() && !HoldsOutput()) {
    Flush(Stream::Notice::kWhenConvenient);
  }
  size_t backlog_limit = waits_for_peer ? kMaxBacklogWhileUnreadBytes : kMaxBacklogBytes;
  if (short_of_memory) backlog_limit = 0;
  stream_->SetPaused(read_status_ == ReadStatus::kNoRoom &&
                     (backlog_bytes() > backlog_limit || draining_));
}

// A send costs more than all the work on ten keys, and requests that came together go to several
// servers. So their replies wait for each other, but no longer than they have taken already.
bool Client::HoldsOutput() {
  const std::optional<Instant> arrived = pipeline_.UnfinishedBurst();
  if (!arrived || stream_->output().size() >= kMaxHeldOutputBytes) return false;
  if (hold_timer_.armed()) return true;
  const Duration hold = std::min(context_.reactor.loop.now() - *arrived, context_.longest_hold);
  if (hold > Duration()) hold_timer_.ArmAfter(hold);
  return hold_timer_.armed();
}

void Client::Flush(Stream::Notice notice) {
  hold_timer_.Cancel();
  stream_->Flush(notice);
}

void Client::WriteReplies() {
  Counters& counters = context_.reactor.counters;
  const Instant now = context_.reactor.loop.now();
  const size_t before = stream_ == nullptr ? 0 : stream_->output().size();
  while (const OperationPtr operation = pipeline_.PopDone()) {
    RecordStats(*operation, counters);
    if (stream_ == nullptr) continue;
    if (operation->entry.arrived >= context_.routes_since) RecordLatency(*operation, now);
    context_.sampler.Offer(*operation, now, descriptor_);
    std::visit([&](auto& writer) { writer.Write(*operation, stream_->output()); }, writer_);
  }
  if (stream_ != nullptr) counters.Add(Counter::kBytesWritten, stream_->output().size() - before);
}

bool Client::WantsNoMoreInput() const {
  if (input_ended_ || stream_ == nullptr) return true;
  return draining_ && backlog_.empty() && !inside_request() && !stream_->has_partial_input();
}

bool Client::inside_request() const {
  if (authenticator_ != nullptr) return authenticator_->inside_request();
  return std::visit([](const auto& reader) { return reader.inside_request(); }, reader_);
}

bool Client::MayLeave() const {
  return pipeline_.closed() && read_status_ != ReadStatus::kQuit && pipeline_.empty() &&
         stream_->output().empty() && !inside_request();
}

void Client::Leave() {
  stream_->SetPaused(true);
  const int descriptor = stream_->Detach();
  if (descriptor < 0) return hold_timer_.ArmAfter(std::chrono::microseconds(100));
  context_.hand_over(pipeline_.id(), descriptor, pipeline_.listener(),
                     {.logged_in = logged_in_, .input = backlog_.substr(backlog_read_)});
  context_.dismiss(pipeline_.id());
}

}  // namespace carpool
