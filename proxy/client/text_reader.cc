#include "proxy/client/text_reader.h"

#include "protocol/tokens.h"
#include "proxy/runtime/version.h"

namespace carpool {
namespace {

using Event = RequestParser::Event;

// noreply hides errors too; the meta flag q does not.
bool IsSilenced(const Request& request) { return request.quiet && !IsMeta(request.command); }

}  // namespace

TextReader::TextReader(ClientContext& context, Pipeline& pipeline)
    : RequestReader(context, pipeline), parser_(reactor_.config->max_value_bytes) {}

ReadStatus TextReader::Read(std::string_view& input, Block* block) {
  // A value that has begun is read to its end: its operation has been admitted.
  while (parser_.inside_data() || pipeline_.HasRoom()) {
    if (!keys_.empty()) {
      SubmitNextKey();
      continue;
    }
    if (pipeline_.closed() && !inside_request()) break;
    const Event event = parser_.Next(input);
    if (event == Event::kNeedMore) return ReadStatus::kNeedMore;
    if (!Handle(event, block)) return ReadStatus::kQuit;
  }
  KeepKeys();
  return ReadStatus::kNoRoom;
}

bool TextReader::Handle(Event event, Block* block) {
  const Request& request = parser_.request();
  switch (event) {
    case Event::kRequest: return OnRequest(request);
    case Event::kData: store_->data.Append({parser_.text(), block}); break;
    case Event::kLastData:
      store_->data.Append({parser_.text(), block});
      pipeline_.Submit(std::move(store_));
      break;
    case Event::kTooLarge: OnTooLarge(request); break;
    case Event::kBadData: store_.reset(); [[fallthrough]];
    case Event::kError: Answer(parser_.text()); break;
    default: return false;
  }
  return true;
}

bool TextReader::OnRequest(const Request& request) {
  BeginRequest();
  if (IsRetrieval(request.command)) {
    keys_ = request.key;
    if (keys_.empty()) Answer("END");
    // The keys of one get are mostly alike in length.
    if (keys_.size() > kMaxKeyBytes) pipeline_.Expect(keys_.size() / keys_.find(' '));
    return true;
  }
  switch (request.command) {
    case Command::kQuit: return false;
    case Command::kMetaNoop: Answer("MN"); break;
    case Command::kVerbosity: Answer("OK"); break;
    case Command::kVersion: Answer(kVersionLine); break;
    case Command::kStats: pipeline_.SubmitAnswered(Make(request)); break;
    default:
      if (IsStore(request.command)) {
        store_ = Make(request);
      } else if (request.command == Command::kFlushAll && !reactor_.config->allow_flush) {
        Answer(reactor_.config->mcrouter ? "SERVER_ERROR Command disabled" : kFlushRefusal);
      } else {
        pipeline_.Submit(Make(request));
      }
  }
  return true;
}

// Like memcached, it does not let the old value outlive a set that it refuses.
void TextReader::OnTooLarge(const Request& request) {
  if (request.command != Command::kSet && request.command != Command::kMetaSet) {
    return Answer(parser_.text());
  }
  OperationPtr removal = Make(DeleteRequest(request.key));
  removal->entry.reply = IsSilenced(request) ? "" : parser_.text();
  pipeline_.Submit(std::move(removal));
}

void TextReader::SubmitNextKey() {
  const std::string_view key = NextToken(keys_);
  OperationPtr operation = Make(parser_.request(), key);
  operation->entry.last_key = keys_.empty();
  if (key.starts_with(kMcrouterKeyTopic.substr(4)) && reactor_.config->mcrouter) {
    const std::string line = context_.report("get " + std::string(key)).value_or("\r\n");
    operation->outcome.has_body = true;
    operation->body.Append(std::string_view(line).substr(0, line.size() - 2));
    pipeline_.SubmitAnswered(std::move(operation));
  } else {
    pipeline_.Submit(std::move(operation));
  }
  if (keys_.empty() && !kept_keys_.empty()) std::string().swap(kept_keys_);
}

void TextReader::Answer(std::string_view line) {
  if (!IsSilenced(parser_.request())) SubmitReply(line);
}

void TextReader::KeepKeys() {
  if (keys_.empty() || !kept_keys_.empty()) return;
  kept_keys_ = keys_;
  keys_ = kept_keys_;
}

}  // namespace carpool
