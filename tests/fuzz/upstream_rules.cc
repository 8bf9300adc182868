#include "tests/fuzz/upstream_rules.h"

#include <algorithm>
#include <vector>

#include "protocol/request_parser.h"
#include "protocol/request_writer.h"
#include "proxy/runtime/check.h"

namespace carpool::fuzz {
namespace {

bool Holds(std::string_view text, char byte) { return text.find(byte) != std::string_view::npos; }

// The flags that protocol.txt gives the command, but for those that a proxy can answer by itself.
std::string_view FlagsForTheServer(Command command) {
  switch (command) {
    case Command::kMetaGet: return "bcfhlstuvNRT";
    case Command::kMetaSet: return "bcCFIMT";
    case Command::kMetaDelete: return "bCIT";
    case Command::kMetaArithmetic: return "bctvCDJMNT";
    default: return "b";
  }
}

// The part of a request that the server acts on.
Request Effect(const Request& request) {
  Request effect = request;
  effect.quiet = false;
  effect.opaque = {};
  if (!IsMeta(request.command)) return effect;
  effect.meta = {};
  for (const char letter : request.meta.letters()) {
    if (Holds(FlagsForTheServer(request.command), letter)) effect.meta.Add(letter);
  }
  const auto keep = [&](char letter, auto& field) {
    if (!effect.meta.Has(letter)) field = 0;
  };
  keep('C', effect.cas);
  keep('D', effect.delta);
  keep('E', effect.new_cas);
  keep('F', effect.flags);
  keep('J', effect.initial);
  keep('M', effect.mode);
  keep('N', effect.vivify_ttl);
  keep('R', effect.recache_ttl);
  keep('T', effect.ttl);
  return effect;
}

// Written without our parser, from what memcached 1.6.18 was seen to do.
void CheckMemcachedTakes(std::string_view line, const Request& request) {
  Check(line.size() <= 2048 && line.ends_with("\r\n"));
  line.remove_suffix(2);
  Check(!Holds(line, '\n') && !Holds(line, '\0'));
  std::vector<std::string_view> words;
  for (size_t at = 0; at <= line.size(); at += words.back().size() + 1) {
    words.push_back(line.substr(at, line.find(' ', at) - at));
    Check(!words.back().empty() && words.back().size() <= 250);
  }
  Check(words.size() <= 19);
  if (!IsMeta(request.command)) {
    return Check(words.size() <= 2 || IsRetrieval(request.command) || words.back() != "noreply");
  }
  const auto has_flag = [&](std::string_view flag) {
    return words.size() > 2 && std::find(words.begin() + 2, words.end(), flag) != words.end();
  };
  Check(!has_flag("q"));
  // A hit names the key as the item was stored, which may be in raw bytes.
  if (request.command == Command::kMetaDebug) Check(!Holds(request.key, '\n'));
  if (request.command == Command::kMetaGet && has_flag("k")) {
    Check(!Holds(request.key, '\n') && !Holds(request.key, ' '));
  }
}

}  // namespace

std::string Describe(const Request& request) {
  Line numbers;
  numbers << (request.quiet ? " quiet " : " ") << request.meta.letters() << " M" << request.mode
          << " P" << static_cast<int>(request.source) << " S" << request.value_bytes << " F"
          << request.flags << " T" << request.ttl << " N" << request.vivify_ttl << " R"
          << request.recache_ttl << " C" << request.cas << " E" << request.new_cas << " D"
          << request.delta << " J" << request.initial << " O";
  std::string text(Name(request.command));
  return text.append(" ").append(request.key).append(numbers.view()).append(request.opaque);
}

void CheckUpstreamLine(const Request& request) {
  Line line;
  WriteRequest(request, line);
  CheckMemcachedTakes(line.view(), request);

  RequestParser parser(/*max_value_bytes=*/SIZE_MAX);
  std::string_view input = line.view();
  Check(parser.Next(input) == RequestParser::Event::kRequest && input.empty());
  Check(!parser.request().quiet && parser.request().opaque.empty());
  Check(parser.inside_data() == IsStore(request.command));
  Check(Describe(Effect(parser.request())) == Describe(Effect(request)));
}

}  // namespace carpool::fuzz
