// What carpool needs in order to stand in for mcrouter. The defaults are those of its release 0.41.
#pragma once

#include <cstdint>
#include <string>
#include <utility>
#include <vector>

namespace carpool {

struct McrouterOptions {
  // From the command line.
  std::string route_prefix = "/././";
  bool unknown_prefix_to_default = false;
  bool get_errors_are_misses = true;
  bool allow_flush = false;
  bool hides_failed_deletes = true;
  int64_t big_value_bytes = 0;  // 0 splits none
  bool hides_big_value_flag = false;
  int64_t timeout_ms = 1000;
  // For the pools that have a region and a cluster. 0 leaves them at `timeout_ms`.
  int64_t cross_region_timeout_ms = 0;
  int64_t cross_cluster_timeout_ms = 0;
  int64_t within_cluster_timeout_ms = 0;
  size_t plain_listeners = 0;  // the first so many take no TLS, though there is a certificate
  std::vector<std::pair<std::string, std::string>> flags;  // as given, by their long names

  // From the file.
  std::string path;
  std::string md5;
  std::string json;  // without its comments
  int64_t loaded_unix = 0;
  std::string as_carpool_file;
  std::vector<std::string> advice;  // for --check
};

}  // namespace carpool
