#include "proxy/formats/file_format.h"

#include <algorithm>
#include <optional>

#include "proxy/config/document.h"

namespace carpool {
namespace {

std::optional<FileFormat> Recognize(const std::string& bytes) {
  // By its words, since its comments are not YAML.
  for (const char* word : {"Route|", "Route\"", "\"named_handles\"", "\"aliases\""}) {
    if (bytes.find(word) != std::string::npos) return FileFormat::kMcrouter;
  }
  try {
    const Field root = Field::Parse(bytes);
    const auto is_pool = [](const Field& it) { return it.Has("listen") && it.Has("servers"); };
    if (std::ranges::any_of(root.Entries(), is_pool)) return FileFormat::kTwemproxy;
    if (root.Has("pools")) return FileFormat::kCarpool;
    return {};
  } catch (const ConfigError&) {
    return {};
  }
}

const char* Advice(FileFormat format) {
  switch (format) {
    case FileFormat::kCarpool: return "this is carpool's own file; give it as --config";
    case FileFormat::kTwemproxy: return "this is twemproxy's file; give it as --twemproxy_config";
    default: return "this is mcrouter's file; give it as --mcrouter_config";
  }
}

}  // namespace

absl::Status BlameFormatOr(const absl::Status& mistake, const std::string& bytes,
                           const std::string& path, FileFormat expected) {
  const FileFormat format = Recognize(bytes).value_or(expected);
  return format == expected ? mistake : absl::InvalidArgumentError(path + ": " + Advice(format));
}

}  // namespace carpool
