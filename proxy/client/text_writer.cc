#include "proxy/client/text_writer.h"

#include <algorithm>
#include <charconv>

#include "protocol/reply_writer.h"

namespace carpool {
namespace {

void WriteOutcome(const Operation& operation, Buffer& output) {
  Line line;
  const bool with_body =
      WriteReply(operation.request, operation.outcome, operation.body.size(), line);
  output.Append(line.view());
  if (!with_body) return;
  output.Append(operation.body);
  output.Append("\r\n");
}

// The commonest reply, straight into the output. Returns false for any other, or if it has no room.
bool WritePlainHit(const Operation& operation, Buffer& output) {
  constexpr size_t kMostFraming = 32;
  const std::string_view key = operation.request.key;
  if (operation.request.command != Command::kGet || !operation.ok() ||
      operation.body.slices().size() != 1)
    return false;
  const std::string_view value = operation.body.slices().front().bytes;
  const size_t most = key.size() + value.size() + kMostFraming;
  char* const start = most < Buffer::kLeastSharedBytes ? output.Reserve(most) : nullptr;
  if (start == nullptr) return false;
  const auto put = [](std::string_view text, char* at) {
    return std::copy_n(text.begin(), text.size(), at);
  };
  char* at = put(" ", put(key, put("VALUE ", start)));
  at = put(" ", std::to_chars(at, start + most, operation.outcome.flags).ptr);
  at = std::to_chars(at, start + most, value.size()).ptr;
  output.Commit(put("\r\n", put(value, put("\r\n", at))) - start);
  return true;
}

}  // namespace

void TextWriter::Write(Operation& operation, Buffer& output) {
  const Command command = operation.request.command;
  if (operation.entry.reply) {
    if (operation.entry.reply->empty()) return;
    output.Append(*operation.entry.reply);
    output.Append("\r\n");
  } else if (IsRetrieval(command)) {
    WriteKeyOfGet(operation, output);
  } else if (command == Command::kStats) {
    // Made now, so that it counts the commands that came before it.
    const std::optional<std::string> report = context_.report(operation.request.key);
    const char* end = operation.request.key == "reset" ? "RESET\r\n" : "END\r\n";
    output.Append(report ? *report + end : "ERROR\r\n");
  } else {
    // A delete that failed is owed to its server, so whoever passed it on need not send it again.
    const bool hides_failure =
        operation.request.source != Source::kClient ||
        (command == Command::kMetaGet && context_.reactor.config->errors_as_misses);
    if (hides_failure && operation.failed()) operation.outcome = {.status = Status::kMiss};
    WriteOutcome(operation, output);
  }
}

// A key whose server failed counts as a miss, unless that is true of all keys of the get.
void TextWriter::WriteKeyOfGet(const Operation& operation, Buffer& output) {
  some_key_answered_ |= operation.outcome.status != Status::kError;
  if (operation.outcome.status != Status::kError && !WritePlainHit(operation, output))
    WriteOutcome(operation, output);
  const Config& config = *context_.reactor.config;
  // To mcrouter's clients, a key that has no route fails the whole get.
  some_key_unrouted_ |= operation.attempt.failure == Failure::kNoRoute && config.mcrouter;
  if (!operation.entry.last_key) return;
  const bool answered = std::exchange(some_key_answered_, false);
  if (std::exchange(some_key_unrouted_, false)) {
    output.Append("SERVER_ERROR no route for key\r\n");
  } else if (answered || config.errors_as_misses) {
    output.Append("END\r\n");
  } else {
    WriteOutcome(operation, output);
  }
}

}  // namespace carpool
