#include "proxy/routing/commands.h"

#include <fmt/format.h>

#include "protocol/binary_header.h"

namespace carpool {
namespace {

Command CommandOfMetaGet(const Request& request) {
  const bool with_cas = request.meta.Has('c');
  if (!request.meta.Has('T')) return with_cas ? Command::kGets : Command::kGet;
  if (!request.meta.Has('v')) return Command::kTouch;
  return with_cas ? Command::kGats : Command::kGat;
}

Command CommandOfMetaSet(const Request& request) {
  switch (request.mode) {
    case 'E': return Command::kAdd;
    case 'A': return Command::kAppend;
    case 'P': return Command::kPrepend;
    default:
      if (request.meta.Has('C')) return Command::kCas;
      return request.mode == 'R' ? Command::kReplace : Command::kSet;
  }
}

}  // namespace

Command ClassicCommand(const Request& request) {
  using enum Command;
  // It goes on as one that asks for the cas value, which a binary reply always has.
  if (IsBinary(request) && ReturnsItem(request)) {
    const MetaFlags asked = AsMeta(request).meta;
    if (asked.Has('v')) return asked.Has('T') ? kGat : kGet;
  }
  switch (request.command) {
    case kMetaGet: return CommandOfMetaGet(request);
    case kMetaSet: return CommandOfMetaSet(request);
    case kMetaDelete: return kDelete;
    case kMetaArithmetic: return request.mode == 'D' || request.mode == '-' ? kDecr : kIncr;
    case kLeaseSet: return kCas;
    case kLeaseGet:
    case kMetaDebug: return kGet;
    default: return request.command;
  }
}

CommandSet ReadCommands(const Field& field, std::string_view names) {
  std::vector<std::string_view> known(kCommandNames.begin(),
                                      kCommandNames.begin() + kClassicCommands);
  std::erase_if(known, [](std::string_view name) { return name.starts_with("lease"); });
  CommandSet commands;
  for (const std::string& name : SplitList(names)) {
    if (std::ranges::count(known, name) == 0)
      field.Reject(fmt::format("'{}' is not one of {}", name, fmt::join(known, ", ")));
    commands.set(std::ranges::find(kCommandNames, name) - kCommandNames.begin());
  }
  return commands;
}

}  // namespace carpool
