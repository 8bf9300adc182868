#include "proxy/client/binary_writer.h"

#include "protocol/binary_reply.h"
#include "protocol/tokens.h"
#include "proxy/runtime/version.h"

namespace carpool {
namespace {

void WritePair(const BinaryHeader& asked, std::string_view key, std::string_view value,
               Buffer& output) {
  Line line;
  WriteBinaryHead(asked, key.size(), value.size(), line);
  output.Append(line.view());
  output.Append(key);
  output.Append(value);
}

void WriteFrame(const BinaryHeader& asked, const Operation& operation, Buffer& output) {
  Line line;
  bool with_body = false;
  if (operation.entry.reply && !operation.entry.reply->empty()) {
    WriteBinaryError(asked, *operation.entry.reply, line);
  } else if (operation.outcome.status == Status::kError) {
    WriteBinaryError(asked, operation.body.ToString(), line);
  } else if (operation.request.command == Command::kMetaArithmetic && operation.ok()) {
    WriteBinaryCount(asked, operation.outcome, operation.body.ToString(), line);
  } else {
    // The reader has put it there if the request names an alias.
    const std::string long_key = asked.verb().echoes_key ? operation.data.ToString() : "";
    with_body = WriteBinaryReply(asked, long_key.empty() ? operation.request.key : long_key,
                                 operation.outcome, operation.body.size(), line);
  }
  output.Append(line.view());
  if (with_body) output.Append(operation.body);
}

}  // namespace

void BinaryWriter::Write(Operation& operation, Buffer& output) {
  // A lease that is given back was not asked for.
  if (!IsBinary(operation.request)) return;
  const BinaryHeader asked(operation.request.opaque);
  if (asked.verb().retrieves() && !operation.entry.reply) {
    if (operation.outcome.status == Status::kError && context_.reactor.config->errors_as_misses) {
      operation.outcome = {.status = Status::kMiss};
    }
    if (asked.verb().quiet) return WriteKeyOfRun(asked, operation, output);
  }
  EndRun(output);
  if (operation.request.command == Command::kStats) {
    WriteStats(asked, operation.request.key, output);
  } else if (asked.verb().command == Command::kVersion && operation.entry.reply == "") {
    WritePair(asked, "", kProtocolVersion, output);
  } else {
    WriteFrame(asked, operation, output);
  }
}

void BinaryWriter::WriteKeyOfRun(const BinaryHeader& asked, const Operation& operation,
                                 Buffer& output) {
  if (operation.outcome.status != Status::kError) {
    some_key_answered_ = true;
    WriteFrame(asked, operation, output);
  } else if (held_error_.empty()) {
    Line line;
    WriteBinaryError(asked, operation.body.ToString(), line);
    held_error_ = line.view();
  }
}

void BinaryWriter::EndRun(Buffer& output) {
  if (!std::exchange(some_key_answered_, false)) output.Append(held_error_);
  held_error_.clear();
}

// Made now, so that it counts the commands that came before it.
void BinaryWriter::WriteStats(const BinaryHeader& asked, std::string_view topic,
                              Buffer& output) const {
  const std::optional<std::string> report = context_.report(topic);
  if (!report) {
    Line line;
    WriteBinaryReply(asked, topic, {.status = Status::kMiss}, 0, line);
    return output.Append(line.view());
  }
  for (std::string_view lines = *report; !lines.empty();) {
    std::string_view stat = lines.substr(0, lines.find("\r\n"));
    lines.remove_prefix(stat.size() + 2);
    NextToken(stat);
    const std::string_view name = NextToken(stat);
    WritePair(asked, name, stat, output);
  }
  WritePair(asked, "", "", output);
}

}  // namespace carpool
