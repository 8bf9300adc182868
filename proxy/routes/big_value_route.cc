// Stores a long value as chunks under keys of their own, and an index under its key, as mcrouter
// does.
//
// A chunk's key has a hash of the whole value, so no write changes the chunks of another value. The
// index alone decides what a key holds, and a missing chunk makes it a miss.
#include <absl/strings/numbers.h>
#include <absl/strings/str_split.h>
#include <fmt/core.h>

#include "balancer/hash.h"
#include "protocol/binary_parser.h"
#include "proxy/routing/commands.h"
#include "proxy/routing/invalidation.h"
#include "proxy/routing/route_reader.h"

namespace carpool {
namespace {

constexpr uint32_t kIndexFlag = 0x8000;
// Enough for most values to take one round trip, and few enough for a server's queue.
constexpr uint32_t kChunksAtOnce = 64;

struct ChunkIndex {
  // It has no chunks if the text is not an index.
  static ChunkIndex Parse(const std::string& text) {
    const std::vector<std::string> parts = absl::StrSplit(text, '-');
    ChunkIndex index;
    const bool valid = parts.size() == 3 && parts[0] == "1" &&
                       absl::SimpleAtoi(parts[1], &index.chunks) &&
                       absl::SimpleAtoi(parts[2], &index.suffix);
    return valid ? index : ChunkIndex();
  }

  std::string Text() const { return fmt::format("1-{}-{}", chunks, suffix); }
  std::string KeyOf(std::string_view key, uint32_t chunk) const {
    return fmt::format("{}:{}:{}", key, chunk, suffix);
  }
  bool HasRoomIn(const Request& request) const {
    return KeyOf(request.key, chunks - 1).size() <=
           (request.meta.Has('b') ? BinaryParser::kMaxEncodedKeyBytes : kMaxKeyBytes);
  }

  uint32_t chunks = 0;
  uint64_t suffix = 0;
};

class BigValueRoute final : public ParentRoute, Continuation {
 public:
  BigValueRoute(RouteContext& context, Routes children, size_t chunk_bytes, bool shows_flag)
      : ParentRoute(context, std::move(children)),
        chunk_bytes_(chunk_bytes),
        shows_flag_(shows_flag) {}

  void Send(Operation& operation) override {
    const Request& request = operation.request;
    const Command command = ClassicCommand(request);
    // An index cannot stand for a part of a value.
    const bool whole =
        IsStore(command) && command != Command::kAppend && command != Command::kPrepend;
    // Joined, what an append has made of another route's index would pass for a value.
    const bool keeps_flags = shows_flag_ || (request.flags & kIndexFlag) == 0;
    if (whole && keeps_flags && operation.data.size() > chunk_bytes_)
      return Split(operation).Start();
    if (request.command == Command::kMetaGet) return AskWithIndex(operation).Start();
    if (IsRetrieval(request.command)) operation.Then(*this);
    child_.Send(operation);
  }

 private:
  using Chunks = std::vector<OperationPtr>;

  static bool FoundIndex(const Operation& read) {
    return read.ok() && (read.outcome.flags & kIndexFlag) != 0;
  }

  void OnDone(Operation& read, uint32_t /*note*/) override {
    if (!FoundIndex(read)) return read.Finish();
    Join(read, /*gives_value=*/true).Start();
  }

  Coroutine AskWithIndex(Operation& read) {
    const MetaFlags asked = read.request.meta;
    if (asked.HasAny("vs")) read.request.meta.Add('v');
    if (asked.HasAny("vs")) read.request.meta.Add('f');
    co_await Ask(child_, read);
    read.request.meta = asked;
    if (FoundIndex(read) && asked.HasAny("vs")) co_return co_await Join(read, asked.Has('v'));
    FinishRead(read, asked.Has('v'));
  }

  void FinishRead(Operation& read, bool gives_value) const {
    if (!shows_flag_) read.outcome.flags &= ~kIndexFlag;
    if (read.ok() && !gives_value) {
      read.outcome.has_body = false;
      read.body.Clear();
    }
    read.Finish();
  }

  OperationPtr SpawnChunk(const Operation& whole, const ChunkIndex& index, uint32_t chunk,
                          Request request) const {
    const std::string key = index.KeyOf(whole.request.key, chunk);
    request.key = key;
    if (whole.request.meta.Has('b')) {
      request = AsMeta(request);
      request.meta.Add('b');
    }
    OperationPtr operation = Spawn(whole, request);
    operation->context.token = nullptr;
    operation->context.purpose = Purpose::kClient;
    operation->context.traffic = TrafficClass::kBulk;
    return operation;
  }

  // Through itself, since a route like it further down may have cut a chunk up again.
  Coroutine SendAll(const Chunks& chunks) {
    WaitGroup group;
    for (const OperationPtr& chunk : chunks) group.Send(*this, *chunk);
    co_await group;
  }

  Coroutine Join(Operation& read, bool gives_value) {
    const ChunkIndex index = ChunkIndex::Parse(read.body.ToString());
    read.body.Clear();
    if (index.chunks == 0 || !index.HasRoomIn(read.request))
      read.outcome = {.status = Status::kMiss};
    for (uint32_t next = 0; next < index.chunks && read.ok();) {
      Chunks chunks;
      while (next < index.chunks && chunks.size() < kChunksAtOnce)
        chunks.push_back(SpawnChunk(read, index, next++, {.command = Command::kGet}));
      co_await SendAll(chunks);
      for (size_t i = 0; i < chunks.size() && read.ok(); ++i) AppendChunk(read, *chunks[i]);
    }
    // Or the index would make every `add` fail, and the key would go on missing.
    if (read.outcome.status == Status::kMiss)
      co_await InvalidateOthers(reactor_, read, children_, nullptr);
    read.outcome.size = read.body.size();
    FinishRead(read, gives_value);
  }

  void AppendChunk(Operation& read, const Operation& chunk) const {
    if (!chunk.ok()) return read.TakeOutcome(chunk);
    read.body.Append(chunk.body);
    if (read.body.size() > reactor_.config->max_value_bytes) read.SetFailure(Failure::kTooLarge);
  }

  Coroutine Split(Operation& store) {
    const std::string value = store.data.ToString();
    const ChunkIndex index{static_cast<uint32_t>((value.size() - 1) / chunk_bytes_ + 1),
                           CombineHashes(Hash(value), chunk_bytes_)};
    if (!index.HasRoomIn(store.request))
      store.SetRefusal("SERVER_ERROR key too long for a value in chunks");
    for (uint32_t next = 0; next < index.chunks && store.ok();) {
      Chunks chunks;
      for (; next < index.chunks && chunks.size() < kChunksAtOnce; ++next) {
        const auto part = std::string_view(value).substr(next * chunk_bytes_, chunk_bytes_);
        chunks.push_back(SpawnChunk(store, index, next,
                                    {.command = Command::kSet,
                                     .value_bytes = static_cast<uint32_t>(part.size()),
                                     .ttl = store.request.ttl}));
        chunks.back()->data.Append(part);
      }
      co_await SendAll(chunks);
      const auto bad = std::ranges::find(chunks, false, &Operation::ok);
      if (bad != chunks.end()) store.TakeOutcome(**bad);
    }
    if (!store.ok()) {
      // As in memcached, the old value outlives no refused store but an add. Not even that if it
      // failed, since a route above may then store it elsewhere.
      if (store.failed() || ClassicCommand(store.request) != Command::kAdd)
        co_await InvalidateOthers(reactor_, store, children_, nullptr);
      co_return store.Finish();
    }
    const OperationPtr pointer = Spawn(store, store.request);
    pointer->data.Append(index.Text());
    pointer->request.value_bytes = pointer->data.size();
    pointer->request.flags |= kIndexFlag;
    if (store.request.command == Command::kMetaSet) pointer->request.meta.Add('F');
    co_await Ask(child_, *pointer);
    pointer->outcome.size = value.size();
    store.FinishAs(*pointer);
  }

  Route& child_ = *children_[0];
  size_t chunk_bytes_;
  bool shows_flag_;
};

}  // namespace

RouteSpec ReadBigValues(RouteReader& reader) {
  size_t chunk_bytes = 512'000;
  bool shows_flag = false;
  for (const Field& field : reader.Keys({"children", "chunk_bytes", "show_flag"})) {
    if (field.name() == "chunk_bytes")
      field.Check(ReadBytes(field.Text(), 1, INT32_MAX, chunk_bytes));
    if (field.name() == "show_flag") field.Check(ReadBool(field.Text(), shows_flag));
  }
  return {
      .summary = fmt::format("a value over {} bytes is cut into chunks; its index", chunk_bytes),
      .children = reader.Children(1, 1),
      .build = Builds<BigValueRoute>(chunk_bytes, shows_flag)};
}

}  // namespace carpool
