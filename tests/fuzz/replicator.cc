// The targets for what the replicator reads: `watcher` lines, `metadump` lines and its own `wire`.
#include <cctype>
#include <cstdio>

#include "protocol/line.h"
#include "proxy/runtime/check.h"
#include "proxy/runtime/log.h"
#include "tests/fuzz/target.h"
#include "tests/fuzz/upstream_rules.h"
#include "tools/replicator/memcached/scan.h"
#include "tools/replicator/memcached/watcher.h"
#include "tools/replicator/peers/channel.h"

namespace carpool::fuzz {
namespace {

using std::string_literals::operator""s;
using replicator::Change;
using replicator::Item;

constexpr Duration kPatience = std::chrono::seconds(1);

// An engine with one connection, on which the target plays the other side. Time stands still.
class ScriptedEngine final : public Engine {
 public:
  ScriptedEngine() {
    RedirectLog([](std::string_view /*line*/) {});
  }

  Loop& loop() { return loop_; }
  std::string sent() { return end_.output().ToString(); }

  void Play(const Pieces& pieces) {
    Offer(pieces, [&](std::string_view& input) {
      if (end_.handler() == nullptr) return false;
      if (!input.empty()) end_.handler()->OnReceive({std::exchange(input, {})});
      return true;
    });
  }

  Instant Now() const override { return {}; }
  int64_t UnixMillis() const override { return 0; }
  StreamPtr Connect(const Address& /*address*/, Stream::Handler& handler) override {
    end_.set_handler(handler);
    return StreamPtr(&end_);
  }
  StreamPtr OpenDatagrams(const Address& /*address*/, Stream::Handler& /*handler*/) override {
    return nullptr;
  }
  void Listen(int /*listener*/, std::function<void(int)> /*on_accept*/) override {}
  void StopListening() override {}
  StreamPtr Adopt(int /*descriptor*/, Stream::Handler& /*handler*/) override { return nullptr; }
  void Refuse(int /*descriptor*/, std::string_view /*last_reply*/) override {}
  void Wait(int /*completions*/, Instant /*deadline*/) override {}
  int Dispatch() override { return 0; }

 private:
  struct Nobody final : Stream::Handler {
    void OnReceive(const Slice& /*slice*/) override {}
    void OnEnd(int /*error*/) override {}
  };

  struct End final : Stream {
    explicit End(Handler& handler) : Stream(handler) {}
    Handler* handler() { return handler_; }
    void Flush(Notice /*notice*/) override {}
    void SetPaused(bool /*paused*/) override {}
    void StopSending() override {}
    void Close() override { handler_ = nullptr; }
  };

  Nobody nobody_;
  End end_{nobody_};
  Loop loop_{*this};
};

// Whether a longer line is taken depends on how it arrives.
std::string_view WithinLineLimit(std::string_view input) { return input.substr(0, 8192); }

// As memcached spells a key in its logs.
std::string PercentEncoded(std::string_view key) {
  std::string text;
  for (const uint8_t byte : key) {
    if (std::isalnum(byte) != 0 || byte == '-' || byte == '.' || byte == '_' || byte == '~') {
      text += static_cast<char>(byte);
    } else {
      text += {'%', "0123456789ABCDEF"[byte >> 4], "0123456789ABCDEF"[byte & 15]};
    }
  }
  return text;
}

struct Listener final : replicator::Watcher::Observer {
  void OnWatching() override { story += "watching|"; }
  void OnLinesSkipped() override { story += "skipped|"; }
  void OnWatchEnded(const std::string& reason, bool lasting) override {
    story += reason + (lasting ? " for good|" : "|");
  }
  void OnLogged(const Change& change) override {
    Line line;
    line << static_cast<int>(change.kind) << ' ' << change.time << ' ' << change.bytes << ' '
         << change.writer << ' ';
    story.append(line.view()).append(change.key).append("|");
  }

  std::string story;
};

std::string WatchStory(const Pieces& pieces) {
  ScriptedEngine engine;
  Listener listener;
  replicator::Watcher watcher(engine.loop(), {}, {}, listener);
  watcher.Start();
  engine.Play(pieces);
  return listener.story;
}

void FuzzWatcher(std::string_view input) {
  input = WithinLineLimit(input);
  Check(WatchStory({input}) == WatchStory(Cut(input)));
  // No key can pass for another field or line.
  const std::string key(input.substr(0, kMaxKeyBytes));
  if (key.empty()) return;
  const std::string log = "OK\r\nts=7.5 gid=1 type=item_store key=" + PercentEncoded(key) +
                          " status=stored cmd=set ttl=0 clsid=1 cfd=22 size=3\n";
  Check(WatchStory({log}) == "watching|0 7000005 3 22 " + key + "|");
}

// The keys that are handed out, and last the state in which the scan is left.
std::vector<std::string> ScanStory(const Pieces& pieces) {
  static replicator::Metrics metrics;
  ScriptedEngine engine;
  replicator::Scan scan(
      engine.loop(), kPatience, metrics, {}, [](uint64_t cas) { return cas != 13; }, [] {});
  engine.Play(pieces);
  const uint64_t listed = scan.keys_left();
  std::vector<std::string> keys;
  for (auto batch = scan.TakeBatch(); !batch.empty(); batch = scan.TakeBatch()) {
    keys.insert(keys.end(), batch.begin(), batch.end());
  }
  Check(keys.size() == listed && scan.keys_left() == 0 && !(scan.done() && scan.failing()));
  for (const std::string& key : keys) {
    Check(!replicator::IsPrivate(key));
    if (pieces.size() == 1) CheckUpstreamLine(replicator::ReadRequest(key));
  }
  keys.push_back((scan.done() ? "done"s : ""s) + (scan.failing() ? "failing" : ""));
  return keys;
}

void FuzzMetadump(std::string_view input) {
  input = WithinLineLimit(input);
  Check(ScanStory({input}) == ScanStory(Cut(input)));
  const std::string key(input.substr(0, replicator::kMaxBase64KeyBytes));
  if (key.empty() || replicator::IsPrivate(key)) return;
  const std::string dump =
      "key=" + PercentEncoded(key) + " exp=-1 la=1 cas=2 fetch=no cls=1 size=63\nEND\r\n";
  Check(ScanStory({dump}) == std::vector<std::string>{key, "done"});
}

std::string Packed(const std::vector<Item>& items) {
  std::string bytes;
  for (const Item& item : items) replicator::PackItem(bytes, item);
  return bytes;
}

void CheckItems(std::string_view bytes) {
  std::vector<Item> items;
  if (!replicator::UnpackItems(bytes, items)) return;
  const std::string packed = Packed(items);
  std::vector<Item> again;
  Check(packed.size() == bytes.size() && replicator::UnpackItems(packed, again));
  Check(again.size() == items.size());
  const auto fields = [](const Item& it) {
    return std::tie(it.key, it.value, it.version, it.flags, it.deleted, it.binary_key, it.offered);
  };
  for (size_t i = 0; i < items.size(); ++i) {
    Check(fields(again[i]) == fields(items[i]) && !replicator::IsPrivate(items[i].key));
    Check(again[i].ttl == (items[i].ttl > INT32_MAX ? 0 : items[i].ttl));
    CheckUpstreamLine(replicator::StoreRequest(items[i], /*mark=*/0));
    CheckUpstreamLine(replicator::ReadRequest(items[i].key));
  }
}

// Sends every frame back. A hello lets batches in.
class EchoChannel final : public replicator::Channel {
 public:
  explicit EchoChannel(Loop& loop) : Channel(loop, kPatience) { Dial({}); }

 private:
  void OnFrame(replicator::Frame type, std::string_view payload) override {
    Check(greeted_ || payload.size() <= 1024);
    greeted_ |= type == replicator::Frame::kHello;
    if (greeted_) AllowBatches();
    SendFrame(type, payload);
  }
  void OnFailure(const std::string& /*reason*/) override {}

  bool greeted_ = false;
};

std::pair<std::string, bool> Reflection(const Pieces& pieces) {
  ScriptedEngine engine;
  const EchoChannel mirror(engine.loop());
  engine.Play(pieces);
  return {engine.sent(), mirror.open()};
}

void FuzzWire(std::string_view input) {
  const auto whole = Reflection({input});
  Check(whole == Reflection(Cut(input)) && input.starts_with(whole.first));
  CheckItems(input);
}

const bool kWatcherTarget = Register(
    "watcher",
    {FuzzWatcher,
     {"OK\r\nts=1.20 gid=1 type=item_store key=a%20b status=stored cmd=set ttl=0 cfd=9 size=1\n",
      "ERROR\r\nOK\r\nts=1.2 type=item_store key=k status=too_large\nskipped=3\n",
      "OK\r\nts=2.0 type=deleted key=%FF cmd=md\ntype=item_store key=k status=no_memory\n",
      "WATCHER_TOO_MANY log watcher limit reached\r\n", "CLIENT_ERROR watch not allowed\r\n"}});

const bool kMetadumpTarget = Register(
    "metadump",
    {FuzzMetadump,
     {"OK\r\nkey=a%0Ab exp=-1 la=1 cas=2 fetch=no cls=1 size=63\nkey=c cas=13 size=1\nEND\r\n",
      "key=big cas=1 size=1048576\nkey=carpool-replicator%3Ax cas=2\nBUSY currently processing\r\n",
      "key=" + std::string(250, 'k') + "\nkey=%20" + std::string(185, 'k') + "\nEND\r\n",
      "ERROR locked try again later\r\n", "ERROR metadump not allowed\r\n"}});

const bool kWireTarget = Register(
    "wire", {FuzzWire,
             {"H\2\0\0\0\1\0B\3\0\0\0abcA\0\0\0\0"s, "B\1\4\0\0"s,
              Packed({{.key = "k", .value = "value", .version = 7, .flags = 1, .ttl = 3'000'000},
                      {.key = "a b", .deleted = true, .binary_key = true}}),
              Packed({{.key = std::string(250, 'k'), .binary_key = true, .offered = true}}),
              Packed({{.key = std::string(186, '\n')}, {.key = "carpool-replicator;"}})}});

}  // namespace
}  // namespace carpool::fuzz
