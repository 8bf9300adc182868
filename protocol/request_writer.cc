#include "protocol/request_writer.h"

#include "protocol/base64.h"

namespace carpool {
namespace {

// The flags that mean something to a command. Leaving out the rest keeps a request under
// memcached's limit on tokens, whatever a route has added to it.
MetaFlags MeaningfulFlags(Command command) {
  static constexpr MetaFlags kGet("bcfhklstuvxCENRT");
  static constexpr MetaFlags kSet("bcksxCEFIMNT");
  static constexpr MetaFlags kDelete("bkxCEIT");
  static constexpr MetaFlags kArithmetic("bcktvxCDEJMNT");
  switch (command) {
    case Command::kMetaGet: return kGet;
    case Command::kMetaSet: return kSet;
    case Command::kMetaDelete: return kDelete;
    case Command::kMetaArithmetic: return kArithmetic;
    default: return MetaFlags("b");
  }
}

void WriteFlagToken(char letter, const Request& request, Line& line) {
  switch (letter) {
    case 'C': line << request.cas; break;
    case 'D': line << request.delta; break;
    case 'E': line << request.new_cas; break;
    case 'F': line << request.flags; break;
    case 'J': line << request.initial; break;
    case 'M': line << request.mode; break;
    case 'N': line << request.vivify_ttl; break;
    case 'R': line << request.recache_ttl; break;
    case 'T': line << request.ttl; break;
    default: break;
  }
}

// A hit names its key in raw bytes unless the item's last writer was an `ms` in base64. A space
// would then make the reply unreadable, and a line feed would make it two replies.
bool EchoIsUnsafe(const Request& request) {
  return request.meta.Has('b') && request.key.find_first_of(" \n") != std::string_view::npos;
}

void WriteMetaArguments(const Request& request, Line& line) {
  line << ' ';
  if (request.meta.Has('b')) {
    EncodeBase64(request.key, line);
  } else {
    line << request.key;
  }
  if (request.command == Command::kMetaSet) line << ' ' << request.value_bytes;
  if (request.source != Source::kClient)
    line << " P" << kSourceNames[static_cast<size_t>(request.source)];
  const MetaFlags meaningful = MeaningfulFlags(request.command);
  for (const char letter : request.meta.letters()) {
    if (!meaningful.Has(letter) || (letter == 'k' && EchoIsUnsafe(request))) continue;
    line << ' ' << letter;
    WriteFlagToken(letter, request, line);
  }
}

void WriteArguments(const Request& request, Line& line) {
  using enum Command;
  switch (request.command) {
    case kGet:
    case kLeaseGet:
    case kGets: line << ' ' << request.key; break;
    // Since memcached 1.6.40, a last word noreply is the option even where it is the key.
    case kDelete: line << ' ' << request.key << (request.key == "noreply" ? " 0" : ""); break;
    case kGat:
    case kGats: line << ' ' << request.ttl << ' ' << request.key; break;
    case kLeaseSet:
      line << ' ' << request.key << ' ' << request.cas << ' ' << request.flags << ' ' << request.ttl
           << ' ' << request.value_bytes;
      break;
    case kSet:
    case kAdd:
    case kReplace:
    case kAppend:
    case kPrepend:
    case kCas:
      line << ' ' << request.key << ' ' << request.flags << ' ' << request.ttl << ' '
           << request.value_bytes;
      if (request.command == kCas) line << ' ' << request.cas;
      break;
    case kIncr:
    case kDecr: line << ' ' << request.key << ' ' << request.delta; break;
    case kTouch: line << ' ' << request.key << ' ' << request.ttl; break;
    case kMetaGet:
    case kMetaSet:
    case kMetaDelete:
    case kMetaArithmetic:
    case kMetaDebug: WriteMetaArguments(request, line); break;
    case kFlushAll:
      if (request.ttl != 0) line << ' ' << request.ttl;
      break;
    case kVerbosity: line << ' ' << request.flags; break;
    case kStats:
      if (!request.key.empty()) line << ' ' << request.key;
      break;
    case kMetaNoop:
    case kVersion:
    case kQuit: break;
  }
}

}  // namespace

void WriteRequest(const Request& request, Line& line) {
  line << Name(request.command);
  WriteArguments(request, line);
  line << "\r\n";
}

}  // namespace carpool
