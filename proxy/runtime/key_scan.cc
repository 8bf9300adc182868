#include "proxy/runtime/key_scan.h"

#include <algorithm>
#include <utility>

#include "protocol/request.h"
#include "proxy/runtime/log.h"

namespace carpool {
namespace {

constexpr Duration kBusyPause = std::chrono::milliseconds(50);
constexpr Duration kFirstScanPause = std::chrono::milliseconds(250);
constexpr Duration kLongestScanPause = std::chrono::seconds(30);

}  // namespace

KeyScan::KeyScan(Loop& loop, Duration timeout, const Address& address, Filter wanted,
                 std::function<void()> on_progress)
    : LogStream(loop, timeout),
      address_(address),
      wanted_(std::move(wanted)),
      on_progress_(std::move(on_progress)),
      pause_(kFirstScanPause) {}

void KeyScan::Start() {
  batch_.clear();
  batch_keys_ = batch_item_bytes_ = 0;
  Dial(address_);
}

void KeyScan::OnLine(std::string_view line) {
  if (line.starts_with("key=")) return OnItem(line);
  if (line == "END") {
    EndBatch();
    if (!open()) return;
    Close();
    listed_ = true;
    failing_ = false;
    on_progress_();
  } else if (line.starts_with("BUSY") || line.starts_with("ERROR locked")) {
    Close();
    retry_.ArmAfter(kBusyPause);
    if (std::exchange(found_busy_, true)) return;
    LogInfo("waiting for the crawler of " + address_.ToString() + ", which is busy");
  } else if (line != "OK") {
    refused_ = true;
    Fail("it answers " + std::string(line.substr(0, 100)));
  }
}

void KeyScan::OnItem(std::string_view line) {
  Fields fields(line);
  fields.Key(key_);
  if (key_.empty() || key_.size() > kMaxKeyBytes || !wanted_(key_, fields.Number("cas="))) return;
  batch_ += static_cast<char>(key_.size());
  batch_ += key_;
  batch_item_bytes_ += fields.Number("size=");
  if (++batch_keys_ < kBatchKeys && batch_item_bytes_ < kBatchBytes) return;
  EndBatch();
  on_progress_();
}

void KeyScan::EndBatch() {
  if (batch_keys_ == 0) return;
  if (const int error = spool_.Push(std::exchange(batch_, {}))) return FailToSpool(error);
  keys_left_ += batch_keys_;
  batch_keys_ = batch_item_bytes_ = 0;
}

std::vector<std::string> KeyScan::TakeBatch() {
  if (spool_.empty()) return {};
  std::string bytes;
  if (const int error = spool_.Pop(bytes)) {
    FailToSpool(error);
    return {};
  }
  std::vector<std::string> keys;
  for (size_t at = 0; at < bytes.size(); at += 1 + keys.back().size()) {
    keys.push_back(bytes.substr(at + 1, static_cast<uint8_t>(bytes[at])));
  }
  keys_left_ -= keys.size();
  return keys;
}

void KeyScan::FailToSpool(int error) {
  Fail("no temporary file in " + Spool::Folder() + ": " + std::generic_category().message(error));
}

void KeyScan::OnFailure(const std::string& reason) {
  listed_ = false;
  retry_.ArmAfter(pause_);
  pause_ = std::min(2 * pause_, kLongestScanPause);
  if (std::exchange(failing_, true)) return;
  LogWarning("cannot list the keys of " + address_.ToString() + ": " + reason);
  on_progress_();
}

}  // namespace carpool
