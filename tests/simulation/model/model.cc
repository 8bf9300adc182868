#include "tests/simulation/model/model.h"

#include <algorithm>
#include <utility>

#include "protocol/reply_writer.h"
#include "protocol/tokens.h"

namespace carpool::simulation {
namespace {

void Write(const Request& request, const Outcome& outcome, const std::string& body,
           std::string& replies) {
  Line line;
  const bool with_body = WriteReply(request, outcome, body.size(), line);
  replies.append(line.view());
  if (with_body) replies.append(body).append("\r\n");
}

}  // namespace

std::string Model::Feed(Session& session, std::string_view bytes, int64_t unix_now) {
  using Event = RequestParser::Event;
  now_ = unix_now;
  session.input.append(bytes);
  std::string_view input = session.input;
  std::string replies;
  for (Event event = session.parser.Next(input);
       event != Event::kNeedMore && event != Event::kClose; event = session.parser.Next(input)) {
    Request request = session.parser.request();
    if (event == Event::kRequest && IsStore(request.command)) {
      session.key = request.key;
      session.opaque = request.opaque;
      session.data.clear();
    } else if (event == Event::kRequest) {
      Execute(request, "", replies);
    } else if (event == Event::kData || event == Event::kLastData) {
      session.data.append(session.parser.text());
      request.key = session.key;
      request.opaque = session.opaque;
      if (event == Event::kLastData) Execute(request, session.data, replies);
    } else if (!request.quiet || IsMeta(request.command)) {
      replies.append(session.parser.text()).append("\r\n");
    }
  }
  session.input.erase(0, session.input.size() - input.size());
  return replies;
}

void Model::Execute(const Request& request, const std::string& data, std::string& replies) {
  if (IsRetrieval(request.command)) {
    Request one = request;
    for (std::string_view keys = request.key; !keys.empty();) {
      one.key = NextToken(keys);
      const Answer answer = Get(AsMeta(one));
      Write(one, answer.outcome, answer.body, replies);
    }
    replies += "END\r\n";
    return;
  }
  Answer answer;
  const Request meta = AsMeta(request);
  switch (meta.command) {
    case Command::kMetaGet: answer = Get(meta); break;
    case Command::kMetaSet: answer = Store(meta, data); break;
    case Command::kMetaDelete: answer = Delete(meta); break;
    case Command::kMetaArithmetic: answer = Count(meta); break;
    case Command::kFlushAll: items_.clear(); break;
    case Command::kVersion: replies += "VERSION 1.6.18\r\n"; return;
    case Command::kStats:
      replies += "STAT bytes " + std::to_string(100 * items_.size()) + "\r\nEND\r\n";
      return;
    default: break;
  }
  if (request.command == Command::kTouch) answer.outcome.has_body = false;
  if (request.command == Command::kMetaGet) {
    Item* item = Find(request.key);
    if (item != nullptr && item->stale) answer.outcome.meta.Add('X');
    if (item != nullptr && item->leased && !answer.outcome.meta.Has('W'))
      answer.outcome.meta.Add('Z');
    if (item != nullptr && item->stale && !std::exchange(item->leased, true))
      answer.outcome.meta.Add('W');
  }
  Write(request, answer.outcome, answer.body, replies);
}

Model::Answer Model::Get(const Request& request) {
  Item* item = Find(request.key);
  const bool vivifies = item == nullptr && request.meta.Has('N');
  if (vivifies) {
    item = &Put(request.key, "", 0, Expiry(request.vivify_ttl));
    item->leased = true;
  }
  if (item == nullptr) return {{.status = Status::kMiss}};
  if (request.meta.Has('T')) item->expires = Expiry(request.ttl);
  Answer answer = Show(*item);
  if (vivifies) answer.outcome.meta.Add('W');
  return answer;
}

Model::Answer Model::Store(const Request& request, const std::string& data) {
  const Item* old = Find(request.key);
  const bool extends = request.mode == 'A' || request.mode == 'P';
  const bool compares =
      request.meta.Has('C') && request.mode != 'E' && (!extends || request.cas != 0);
  if (old == nullptr && compares && !extends) return {{.status = Status::kMiss}};
  if (old == nullptr ? extends || request.mode == 'R' : request.mode == 'E')
    return {{.status = Status::kNotStored}};
  if (old != nullptr && compares && old->cas != request.cas) return {{.status = Status::kExists}};
  const Item& item =
      extends ? Put(request.key, request.mode == 'A' ? old->value + data : data + old->value,
                    old->flags, old->expires)
              : Put(request.key, data, request.flags, Expiry(request.ttl));
  return {{.cas = item.cas, .meta = MetaFlags("c")}};
}

Model::Answer Model::Delete(const Request& request) {
  Item* item = Find(request.key);
  if (item == nullptr) return {{.status = Status::kMiss}};
  if (request.meta.Has('C') && item->cas != request.cas) return {{.status = Status::kExists}};
  if (request.meta.Has('I')) {
    item->stale = true;
    item->leased = false;
    item->cas = ++last_cas_;
  } else {
    items_.erase(std::string(request.key));
  }
  return {};
}

Model::Answer Model::Count(const Request& request) {
  Item* old = Find(request.key);
  if (old == nullptr && !request.meta.Has('N')) return {{.status = Status::kMiss}};
  if (old == nullptr)
    return Show(Put(request.key, std::to_string(request.initial), 0, Expiry(request.vivify_ttl)));
  uint64_t number = 0;
  if (!ParseLenient(old->value, number)) {
    return {{.status = Status::kError, .has_body = true},
            "CLIENT_ERROR cannot increment or decrement non-numeric value"};
  }
  number = request.mode == 'D' || request.mode == '-' ? number - std::min(number, request.delta)
                                                      : number + request.delta;
  std::string digits = std::to_string(number);
  if (digits.size() != old->value.size())
    return Show(Put(request.key, digits, old->flags, old->expires));
  // In place, so it keeps its marks.
  old->value = std::move(digits);
  old->cas = ++last_cas_;
  return Show(*old);
}

Model::Answer Model::Show(const Item& item) const {
  return {{.has_body = true,
           .flags = item.flags,
           .cas = item.cas,
           .meta = MetaFlags("cfst"),
           .ttl = item.expires == 0 ? -1 : item.expires - now_,
           .size = static_cast<uint32_t>(item.value.size())},
          item.value};
}

Model::Item* Model::Find(std::string_view key) {
  const auto found = items_.find(key);
  if (found == items_.end()) return nullptr;
  if (found->second.expires == 0 || found->second.expires > now_) return &found->second;
  items_.erase(found);
  return nullptr;
}

Model::Item& Model::Put(std::string_view key, std::string value, uint32_t flags, int64_t expires) {
  return items_[std::string(key)] = {std::move(value), flags, ++last_cas_, expires};
}

int64_t Model::Expiry(int32_t ttl) const {
  return ttl == 0 || ttl > kMaxRelativeTtl ? ttl : now_ + ttl;
}

}  // namespace carpool::simulation
