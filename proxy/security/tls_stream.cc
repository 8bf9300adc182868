#include "proxy/security/tls_stream.h"

#include <absl/cleanup/cleanup.h>
#include <openssl/err.h>
#include <openssl/ssl.h>
#include <openssl/x509v3.h>

#include <algorithm>
#include <array>
#include <cerrno>
#include <utility>

#include "proxy/runtime/check.h"

namespace carpool {
namespace {

constexpr size_t kRecordBytes = 16384;
constexpr size_t kMaxSealedBytes = 16 * kRecordBytes;

class TlsStream final : public Stream, public Stream::Handler {
 public:
  TlsStream(SSL_CTX* context, Stream::Handler& handler) : Stream(handler), tls_(SSL_new(context)) {
    BIO* wire = BIO_new(WireMethod());
    Check(tls_ != nullptr && wire != nullptr);
    BIO_set_data(wire, this);
    SSL_set_bio(tls_, wire, wire);
  }

  void Serve(StreamPtr inner) {
    inner_ = std::move(inner);
    SSL_set_accept_state(tls_);
  }

  void Call(StreamPtr inner, const std::string& name) {
    inner_ = std::move(inner);
    SSL_set_connect_state(tls_);
    if (X509_VERIFY_PARAM_set1_ip_asc(SSL_get0_param(tls_), name.c_str()) == 1) return;
    // Certificates spell a name without the root's dot.
    const std::string host = name.substr(0, std::max<size_t>(name.find_last_not_of('.') + 1, 1));
    Check(SSL_set1_host(tls_, host.c_str()) == 1);
    SSL_set_tlsext_host_name(tls_, host.c_str());
  }

  void Flush(Notice /*notice*/) override { Seal(); }
  void SetPaused(bool paused) override { inner_->SetPaused(paused); }

  void StopSending() override {
    mute_ = true;
    inner_->StopSending();
  }

  bool has_partial_input() const override { return !established_ || SSL_has_pending(tls_) == 1; }
  uint32_t Losses() const override { return inner_->Losses(); }

  std::string Explain(int error) const override {
    return reason_.empty() ? Stream::Explain(error) : "TLS: " + reason_;
  }

 private:
  // Keeps the stream alive through a callback, in which its owner may drop it.
  auto Visit() {
    visited_ = true;
    return absl::Cleanup([this] {
      visited_ = false;
      if (handler_ == nullptr) delete this;
    });
  }

  ~TlsStream() {
    // The last words are an alert, or the notice that nothing was cut off.
    if (reason_.empty() && SSL_is_init_finished(tls_) == 1) SSL_shutdown(tls_);
    ERR_clear_error();
    if (!mute_ && !outgoing_.empty() && inner_->output().empty())
      inner_->SendNow(outgoing_.ToString());
    SSL_free(tls_);
  }

  void Close() override {
    handler_ = nullptr;
    if (!visited_) delete this;
  }

  // OpenSSL reads the slice that is being received, and writes to `outgoing_`.
  static BIO_METHOD* WireMethod() {
    static BIO_METHOD* const method = [] {
      BIO_METHOD* made = BIO_meth_new(BIO_TYPE_SOURCE_SINK, "carpool");
      BIO_meth_set_read(made, [](BIO* wire, char* bytes, int most) {
        std::string_view& incoming = static_cast<TlsStream*>(BIO_get_data(wire))->incoming_;
        BIO_clear_retry_flags(wire);
        if (incoming.empty()) {
          BIO_set_retry_read(wire);
          return -1;
        }
        const size_t count = incoming.copy(bytes, most);
        incoming.remove_prefix(count);
        return static_cast<int>(count);
      });
      BIO_meth_set_write(made, [](BIO* wire, const char* bytes, int count) {
        static_cast<TlsStream*>(BIO_get_data(wire))
            ->outgoing_.Append(std::string_view(bytes, count));
        return count;
      });
      BIO_meth_set_ctrl(made, [](BIO*, int command, int64_t, void*) -> int64_t {
        return command == BIO_CTRL_FLUSH ? 1 : 0;
      });
      return made;
    }();
    return method;
  }

  void OnConnect() override { OnReceive({}); }

  void OnReceive(const Slice& slice) override {
    const auto visit = Visit();
    incoming_ = slice.bytes;
    while (handler_ != nullptr && !ended_ && Step()) {
    }
    incoming_ = {};
    if (handler_ != nullptr && reason_.empty()) Seal();
  }

  // Advances the handshake, or passes on one record. Returns false when it needs more input.
  bool Step() {
    std::array<char, kRecordBytes> plain;
    const int result =
        established_ ? SSL_read(tls_, plain.data(), plain.size()) : SSL_do_handshake(tls_);
    if (result > 0) {
      if (std::exchange(established_, true)) {
        handler_->OnReceive({{plain.data(), static_cast<size_t>(result)}});
      } else {
        handler_->OnConnect();
      }
      return true;
    }
    const int error = SSL_get_error(tls_, result);
    if (error == SSL_ERROR_WANT_READ) return false;
    if (error != SSL_ERROR_ZERO_RETURN) NoteFailure();
    ended_ = true;
    handler_->OnEnd(reason_.empty() ? 0 : EPROTO);
    return false;
  }

  void NoteFailure() {
    const char* reason = ERR_reason_error_string(ERR_peek_error());
    const int64_t verdict = SSL_get_verify_result(tls_);
    if (verdict != X509_V_OK && SSL_get_verify_mode(tls_) != SSL_VERIFY_NONE)
      reason = X509_verify_cert_error_string(verdict);
    reason_ = reason == nullptr ? "protocol error" : reason;
    ERR_clear_error();
  }

  // Plain bytes stay in output() until their records have left, so that its size means what it does
  // on any stream.
  void OnSent() override {
    const auto visit = Visit();
    if (inner_->output().empty()) output_.Consume(std::exchange(sealed_bytes_, 0));
    Seal();
    handler_->OnSent();
  }

  void OnEnd(int error) override {
    const auto visit = Visit();
    if (!std::exchange(ended_, true) || error != 0) handler_->OnEnd(error);
  }

  void Seal() {
    if (mute_) return outgoing_.Clear();
    if (established_ && reason_.empty() && sealed_bytes_ == 0) SealOutput();
    if (outgoing_.empty()) return;
    inner_->output().Append(outgoing_);
    outgoing_.Clear();
    inner_->Flush(Notice::kPromptly);
  }

  void SealOutput() {
    std::array<char, kRecordBytes> record;
    size_t size = 0;
    size_t left = sealed_bytes_ = std::min(output_.size(), kMaxSealedBytes);
    // memcached 1.6.18 waits on its socket though OpenSSL holds the rest of a record for it. A last
    // record of one byte keeps the socket readable until it has read everything.
    const size_t tail = SSL_is_server(tls_) == 1 ? 0 : 1;
    for (const Slice& slice : output_.slices()) {
      for (std::string_view rest = slice.bytes; !rest.empty() && left > 0;) {
        const size_t taken = rest.copy(
            record.data() + size, std::min(record.size() - size, left > tail ? left - tail : left));
        rest.remove_prefix(taken);
        size += taken;
        left -= taken;
        if (size < record.size() && left > tail) continue;
        // It fails only after the connection has, which a receive reports.
        if (SSL_write(tls_, record.data(), static_cast<int>(std::exchange(size, 0))) <= 0)
          ERR_clear_error();
      }
      if (left == 0) return;
    }
  }

  SSL* tls_;
  StreamPtr inner_;
  std::string_view incoming_;
  Buffer outgoing_;
  size_t sealed_bytes_ = 0;  // of output(), whose records are on their way
  std::string reason_;       // for a failure
  bool established_ = false;
  bool ended_ = false;
  bool mute_ = false;
  bool visited_ = false;
};

}  // namespace

StreamPtr ConnectSecurely(Engine& engine, const Address& address, const Secrets* secrets,
                          const std::string& host, Stream::Handler& handler) {
  if (secrets == nullptr || secrets->tls == nullptr) return engine.Connect(address, handler);
  auto* stream = new TlsStream(secrets->tls.get(), handler);
  stream->Call(engine.Connect(address, *stream),
               secrets->server_name.empty() ? host : secrets->server_name);
  return StreamPtr(stream);
}

StreamPtr AdoptSecurely(Engine& engine, int descriptor, const Secrets* secrets,
                        Stream::Handler& handler) {
  if (secrets == nullptr || secrets->tls == nullptr) return engine.Adopt(descriptor, handler);
  auto* stream = new TlsStream(secrets->tls.get(), handler);
  stream->Serve(engine.Adopt(descriptor, *stream));
  return StreamPtr(stream);
}

}  // namespace carpool
