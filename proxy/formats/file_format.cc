#include "proxy/formats/file_format.h"

#include <algorithm>

#include "proxy/config/document.h"

namespace carpool {
namespace {

FileFormat Recognize(const std::string& bytes, FileFormat otherwise) {
  // By its words, since its comments are not YAML.
  for (const char* word : {"Route|", "Route\"", "\"named_handles\"", "\"aliases\""}) {
    if (bytes.find(word) != std::string::npos) return FileFormat::kMcrouter;
  }
  try {
    const Field root = Field::Parse(bytes);
    const auto is_pool = [](const Field& it) { return it.Has("listen") && it.Has("servers"); };
    if (std::ranges::any_of(root.Entries(), is_pool)) return FileFormat::kTwemproxy;
    return root.Has("pools") ? FileFormat::kCarpool : otherwise;
  } catch (const ConfigError&) {
    return otherwise;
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
  const FileFormat format = Recognize(bytes, expected);
  return format == expected ? mistake : absl::InvalidArgumentError(path + ": " + Advice(format));
}

}  // namespace carpool
