#include "protocol/reply_writer.h"

#include "protocol/base64.h"

namespace carpool {
namespace {

std::string_view TextWord(Command command, Status status) {
  if (status == Status::kMiss) return "NOT_FOUND";
  if (status == Status::kNotStored) return "NOT_STORED";
  if (status == Status::kExists) return "EXISTS";
  if (command == Command::kDelete) return "DELETED";
  if (command == Command::kTouch) return "TOUCHED";
  return IsStore(command) ? "STORED" : "OK";
}

std::string_view MetaWord(Command command, Status status) {
  if (status == Status::kMiss) {
    return command == Command::kMetaGet || command == Command::kMetaDebug ? "EN" : "NF";
  }
  if (status == Status::kNotStored) return "NS";
  if (status == Status::kExists) return "EX";
  return command == Command::kMetaNoop ? "MN" : "HD";
}

void WriteKeyFlag(const Request& request, const Outcome& outcome, Line& line) {
  // On a hit the server spells the key as the item was stored, not as it was asked for.
  const bool base64 = (outcome.meta.Has('k') ? outcome.meta : request.meta).Has('b');
  line << " k";
  if (base64) {
    EncodeBase64(request.key, line);
    line << " b";
  } else {
    line << request.key;
  }
}

void WriteItemFlag(char letter, const Outcome& outcome, Line& line) {
  switch (letter) {
    case 'c': line << " c" << outcome.cas; break;
    case 'f': line << " f" << outcome.flags; break;
    case 'h': line << " h" << outcome.hit_before; break;
    case 'l': line << " l" << outcome.idle_seconds; break;
    case 's': line << " s" << outcome.size; break;
    case 't': line << " t" << outcome.ttl; break;
    default: break;
  }
}

bool WriteMeta(const Request& request, const Outcome& outcome, size_t body_bytes, Line& line) {
  const Status hidden = request.command == Command::kMetaGet ? Status::kMiss : Status::kOk;
  if (request.quiet && outcome.status == hidden) return false;
  if (request.command == Command::kMetaDebug && outcome.has_body) return true;

  const bool with_value = outcome.has_body && request.meta.Has('v');
  if (with_value) {
    line << "VA " << body_bytes;
  } else {
    line << MetaWord(request.command, outcome.status);
  }
  for (const char letter : request.meta.letters()) {
    if (letter == 'O') {
      line << " O" << request.opaque;
    } else if (letter == 'k') {
      WriteKeyFlag(request, outcome, line);
    } else if (outcome.meta.Has(letter)) {
      WriteItemFlag(letter, outcome, line);
    }
  }
  for (const char letter : {'Z', 'X', 'W'}) {
    if (outcome.meta.Has(letter)) line << ' ' << letter;
  }
  line << "\r\n";
  return with_value;
}

}  // namespace

bool WriteReply(const Request& request, const Outcome& outcome, size_t body_bytes, Line& line) {
  const Command command = request.command;
  if (IsMeta(command)) {
    return outcome.status == Status::kError || WriteMeta(request, outcome, body_bytes, line);
  }
  if (request.quiet) return false;
  if (outcome.status == Status::kError) return true;
  if (IsRetrieval(command)) {
    if (outcome.status != Status::kOk) {
      if (command != Command::kLeaseGet) return false;
      line << "LVALUE " << request.key << ' ' << outcome.cas << " 0 0\r\n\r\n";
      return false;
    }
    line << "VALUE " << request.key << ' ' << outcome.flags << ' ' << body_bytes;
    if (command == Command::kGets || command == Command::kGats) line << ' ' << outcome.cas;
    line << "\r\n";
    return true;
  }
  if (outcome.has_body) return true;
  line << TextWord(command, outcome.status) << "\r\n";
  return false;
}

}  // namespace carpool
