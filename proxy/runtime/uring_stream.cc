#include "proxy/runtime/uring_stream.h"

#include <algorithm>
#include <cerrno>
#include <utility>

namespace carpool {

UringStream::UringStream(UringState& state, ReceiveBuffers& buffers, int descriptor, bool datagrams,
                         Handler& handler)
    : SocketStream(state, descriptor, datagrams, handler), buffers_(buffers) {
  ++state_.alive;
  MarkDue();
}

UringStream::~UringStream() { --state_.alive; }

void UringStream::Connect(const Address& address) {
  extras_ = std::make_unique<Extras>();
  extras_->address = address;
  io_uring_sqe* entry = state_.ring.Entry();
  if (descriptor_ < 0) {
    io_uring_prep_nop(entry);
  } else {
    io_uring_prep_connect(entry, descriptor_, extras_->address.get(), address.size());
  }
  entry->user_data = Tag(kConnect);
  dialed_ = connecting_ = true;
}

int UringStream::Detach() { return receiving_ || sending_ ? -1 : std::exchange(descriptor_, -1); }

void UringStream::Close() {
  // close() would neither end a pending receive nor tell the peer.
  if (connecting_) state_.ring.Cancel(Tag(kConnect));
  if (sending_) state_.ring.Cancel(Tag(kSend));
  handler_ = nullptr;
  input_ended_ = output_ended_ = true;
  MarkDue();
}

void UringStream::Submit() {
  due_ = false;
  if (connecting_) return;
  const bool should_receive = !paused_ && !input_ended_;
  if (should_receive && !receiving_ && !parked_) SubmitReceive();
  if (!should_receive && receiving_ && !std::exchange(cancelling_, true)) {
    state_.ring.Cancel(Tag(kReceive));
  }
  if (sending_) return;
  if (output_ended_) output_.Clear();
  if (!output_.empty()) SubmitSend();
  if (handler_ == nullptr && !receiving_ && !parked_) delete this;
}

void UringStream::SubmitReceive() {
  io_uring_sqe* entry = state_.ring.Entry();
  io_uring_prep_recv_multishot(entry, descriptor_, nullptr, 0, 0);
  entry->flags |= IOSQE_BUFFER_SELECT;
  entry->buf_group = buffers_.group();
  entry->user_data = Tag(kReceive);
  receiving_ = true;
}

void UringStream::SubmitSend() {
  const std::span<const Slice> slices = output_.slices();
  const bool whole = slices.size() <= std::tuple_size_v<decltype(Extras::pieces)>;
  // A completion for every send would end every wait at once. So the usual send may not block, and
  // has a completion only if it falls short; the rest of it then goes the ordinary way.
  const bool silent = whole && !std::exchange(needs_notice_, false);
  const int flags = MSG_NOSIGNAL | (silent ? MSG_DONTWAIT | MSG_WAITALL : 0);

  io_uring_sqe* entry = state_.ring.Entry();
  if (slices.size() == 1) {
    io_uring_prep_send(entry, descriptor_, slices[0].bytes.data(), slices[0].bytes.size(), flags);
  } else {
    if (extras_ == nullptr) extras_ = std::make_unique<Extras>();
    extras_->message = Gather(slices, extras_->pieces);
    io_uring_prep_sendmsg(entry, descriptor_, &extras_->message, flags);
  }
  entry->user_data = Tag(kSend);
  sending_ = true;
  if (silent) {
    entry->flags |= IOSQE_CQE_SKIP_SUCCESS;
    unconfirmed_bytes_ = output_.size();
    state_.sending_unconfirmed.push_back(this);
  }
}

UringStream& UringStream::Owner(const Completion& completion) {
  // NOLINTNEXTLINE(performance-no-int-to-ptr): the kernel carries the pointer as a number.
  return *reinterpret_cast<UringStream*>(completion.tag & ~uint64_t{kKindMask});
}

void UringStream::Preview(const Completion& completion) {
  if ((completion.tag & kKindMask) == kSend) Owner(completion).unconfirmed_bytes_ = 0;
}

void UringStream::ConfirmSend() {
  if (unconfirmed_bytes_ == 0) return;
  output_.Consume(std::exchange(unconfirmed_bytes_, 0));
  sending_ = false;
}

ReceiveBuffers* UringStream::Starved(const Completion& completion) {
  if (completion.result != -ENOBUFS || (completion.tag & kKindMask) != kReceive) return nullptr;
  UringStream& stream = Owner(completion);
  return stream.cancelling_ ? nullptr : &stream.buffers_;
}

void UringStream::Complete(const Completion& completion) {
  UringStream& stream = Owner(completion);
  switch (completion.tag & kKindMask) {
    case kConnect: return stream.OnConnected(completion.result);
    case kReceive: return stream.OnReceived(completion);
    default: return stream.OnSendDone(completion.result);
  }
}

void UringStream::OnConnected(int result) {
  connecting_ = false;
  MarkDue();
  if (descriptor_ < 0) result = descriptor_;
  if (result < 0) return Fail(-result);
  if (handler_ != nullptr) handler_->OnConnect();
}

void UringStream::OnReceived(const Completion& completion) {
  // A multishot receive also ends for want of buffers or of room for completions.
  if ((completion.flags & IORING_CQE_F_MORE) == 0) {
    receiving_ = cancelling_ = false;
    parked_ = completion.result == -ENOBUFS && !dialed_ && !datagrams_;
    parked_ ? state_.parked.push_back(this) : MarkDue();
  }
  if (completion.result > 0 && !input_ended_) handler_->OnReceive(buffers_.Received(completion));
  if ((completion.flags & IORING_CQE_F_BUFFER) != 0) buffers_.Return(completion);

  if (completion.result == 0 && !datagrams_) {
    if (!std::exchange(input_ended_, true)) handler_->OnEnd(0);
  } else if (completion.result < 0 && completion.result != -ENOBUFS &&
             completion.result != -ECANCELED) {
    Fail(-completion.result);
  }
}

void UringStream::OnSendDone(int result) {
  sending_ = false;
  MarkDue();
  if (output_ended_) return;
  if (result < 0 && result != -EAGAIN) return Fail(-result);
  output_.Consume(std::max(result, 0));
  needs_notice_ = !output_.empty();
  if (result > 0) handler_->OnSent();
}

void UringStream::Fail(int error) {
  const bool reported = input_ended_ && output_ended_;
  input_ended_ = output_ended_ = true;
  if (!reported) handler_->OnEnd(error);
}

}  // namespace carpool
