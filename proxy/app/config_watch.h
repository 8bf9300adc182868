// Reads the configuration with its certificates and passwords, and again when one of them changes.
//
// It compares contents, which catches what file events miss: a swapped symlink anywhere on the
// path, a bind mount, a network file system.
#pragma once

#include <optional>
#include <string>
#include <utility>

#include "absl/status/statusor.h"
#include "proxy/config/config.h"
#include "proxy/runtime/write_watch.h"
#include "proxy/security/credential_loader.h"

namespace carpool {

class ConfigWatch {
 public:
  // Between two calls of Look().
  static constexpr std::chrono::milliseconds kPause{250};

  // `path` is empty if flags alone describe the pool.
  explicit ConfigWatch(std::string path) : path_(std::move(path)), writes_(path_) {}

  // The configuration to start with. Call it once, first.
  absl::StatusOr<Config> Load();
  // A new configuration, if there is one and it is valid. One that was `forced` while the file
  // was being written comes from a later call.
  std::optional<Config> Look(bool forced);

  FileState state() const {
    if (forced_ || (running_.watch && last_seen_ != tried_)) return FileState::kChanging;
    return error_.empty() ? FileState::kInForce : FileState::kRefused;
  }
  // Why the last reload was refused, if it was.
  const std::string& error() const { return error_; }
  bool has_files() const { return !path_.empty() || !tried_.secrets.empty(); }

 private:
  struct Files {
    absl::StatusOr<std::string> bytes = "";
    std::string secrets;  // their fingerprint

    bool operator==(const Files&) const = default;
  };

  Files Read() const;
  // How long the files must have stayed as they are, for their writer to be done.
  Duration QuietNeeded(WriteWatch::State state) const;
  absl::StatusOr<Config> Try(const Files& files);
  void KeepStartSettings(Config& config) const;

  std::string path_;
  WriteWatch writes_;
  CredentialLoader credentials_;
  Config running_;
  Config watched_;  // the last that parsed: it may be waiting for a certificate
  Files tried_;
  Files last_seen_;
  Instant last_change_;
  bool forced_ = false;
  std::string error_;
  bool announced_wait_ = false;
};

}  // namespace carpool
