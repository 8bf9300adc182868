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

std::string Model::Dump() const {
  std::string lines;
  for (const auto& [key, item] : items_)
    lines += "key=" + key + " exp=-1 cas=" + std::to_string(item.cas) + " size=100\n";
  return lines + "END\r\n";
}

std::string Model::Feed(Session& session, std::string_view bytes, int64_t unix_now) {
  using Event = RequestParser::Event;
  now_ = unix_now + build_.clock_ahead;
  started_ = std::min(started_, now_);
  session.input.append(bytes);
  std::string_view input = session.input;
  std::string replies;
  while (true) {
    const std::string_view line = input.substr(0, input.find('\r'));
    const Event event = session.parser.Next(input);
    if (event == Event::kNeedMore || event == Event::kClose) break;
    const bool is_data = event == Event::kData || event == Event::kLastData;
    if (line == "lru_crawler metadump hash" && !is_data) {
      replies += Dump();
      continue;
    }
    Request request = session.parser.request();
    if (event == Event::kRequest && Misreads(session, line, replies)) continue;
    if (event == Event::kTooLarge &&
        (request.command == Command::kSet || request.command == Command::kMetaSet)) {
      items_.erase(std::string(request.key));
    }
    if (event == Event::kRequest) {
      session.line = line;
      session.key = request.key;
      session.opaque = request.opaque;
      session.data.clear();
    } else if (is_data) {
      session.data.append(session.parser.text());
      request.key = session.key;
      request.opaque = session.opaque;
    } else if (!request.quiet || IsMeta(request.command)) {
      replies.append(session.parser.text()).append("\r\n");
    }
    if (event == Event::kLastData || (event == Event::kRequest && !IsStore(request.command)))
      Run(session, request, replies);
  }
  session.input.erase(0, session.input.size() - input.size());
  return replies;
}

bool Model::Misreads(Session& session, std::string_view line, std::string& replies) {
  const Request request = session.parser.request();
  if (build_.patch < 10 && request.command == Command::kMetaSet) {
    // The length is no flag that it knows, and it does not skip the value.
    session.parser = RequestParser(kItemBytes);
    ran_value_ = true;
    replies += "CLIENT_ERROR invalid flag\r\n";
  } else if ((build_.patch < 10 && request.meta.Has('b')) ||
             (build_.patch < 14 && request.meta.Has('P'))) {
    replies += request.command == Command::kMetaDelete
                   ? "CLIENT_ERROR invalid or duplicate flag\r\n"
                   : "CLIENT_ERROR invalid flag\r\n";
  } else if (build_.patch < 18 && request.command == Command::kMetaGet &&
             request.meta.letters().empty()) {
    replies += "CLIENT_ERROR bad command line format\r\n";
  } else if (build_.patch >= 40 && line == "delete noreply") {
    items_.erase("noreply");
  } else {
    return false;
  }
  return true;
}

std::string Model::Report(std::string_view topic) const {
  const auto stat = [](const char* name, const std::string& value) {
    return std::string("STAT ") + name + " " + value + "\r\n";
  };
  if (topic == "settings") {
    return stat("cas_enabled", build_.has_cas ? "yes" : "no") +
           stat("flush_enabled", build_.flushes ? "yes" : "no") +
           stat("item_size_max", std::to_string(kItemBytes));
  }
  return stat("pid", "1") + stat("uptime", std::to_string(now_ - started_)) +
         stat("version", "1.6." + std::to_string(build_.patch)) +
         stat("time", std::to_string(now_)) + stat("curr_items", std::to_string(items_.size())) +
         stat("bytes", std::to_string(100 * items_.size()));
}

void Model::Run(const Session& session, const Request& request, std::string& replies) {
  const size_t begins = replies.size();
  Execute(request, session.data, replies);
  if (session.trace)
    session.trace(session.line + " " + session.data.substr(0, 40) + " => " +
                  replies.substr(begins, 120));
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
    case Command::kFlushAll:
      if (build_.flushes) items_.clear();
      if (!build_.flushes)
        answer = {{.status = Status::kError, .has_body = true},
                  "CLIENT_ERROR flush_all not allowed"};
      break;
    case Command::kVersion:
      replies += "VERSION 1.6." + std::to_string(build_.patch) + "\r\n";
      return;
    case Command::kStats: replies += Report(request.key) + "END\r\n"; return;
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
  Request echoed = request;
  if (build_.patch < 18 && request.command == Command::kMetaGet &&
      answer.outcome.status == Status::kMiss)
    echoed.meta = {};
  const size_t start = replies.size();
  Write(echoed, answer.outcome, answer.body, replies);
  if (build_.patch < 10 && replies.compare(start, 2, "HD") == 0) replies.replace(start, 2, "OK");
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
  if (old != nullptr && compares && (old->cas != request.cas || request.cas == 0))
    return {{.status = Status::kExists}};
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
    item->cas = NextCas();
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
  old->cas = NextCas();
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
  return items_[std::string(key)] = {std::move(value), flags, NextCas(), expires};
}

int64_t Model::Expiry(int32_t ttl) const {
  return ttl == 0 || ttl > kMaxRelativeTtl ? ttl : now_ + ttl;
}

}  // namespace carpool::simulation
