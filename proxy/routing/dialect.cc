#include "proxy/routing/dialect.h"

#include <string>
#include <utility>

#include "proxy/routing/coroutine.h"
#include "proxy/routing/requests.h"

namespace carpool {
namespace {

constexpr std::string_view kUnsupported =
    "SERVER_ERROR this command needs memcached 1.6.10 or later";
// An item's header and key.
constexpr size_t kMostItemOverhead = 512;

bool IsSpellable(const Request& request) {
  return !request.meta.Has('b') ||
         request.key.find_first_of(std::string_view(" \r\n\0", 4)) == std::string_view::npos;
}

// Flags such as q and O are the proxy's to handle, and do not go upstream.
bool IsBareMetaGet(const Request& request) {
  return request.command == Command::kMetaGet && !request.meta.HasAny("cfhlstuvNRT");
}

// The classic command for an `ms`, or kMetaSet if there is none.
Command ClassicStore(const Request& request) {
  using enum Command;
  if (!IsSpellable(request) || request.meta.HasAny("EIN")) return kMetaSet;
  const bool compares = request.meta.Has('C');
  switch (request.mode) {
    case 'E': return kAdd;
    case 'A': return compares ? kMetaSet : kAppend;
    case 'P': return compares ? kMetaSet : kPrepend;
    case 'R': return compares ? kCas : kReplace;
    default: return compares ? kCas : kSet;
  }
}

bool MayLackRoom(const Request& store, const ServerTraits& traits) {
  return !traits.evicts || store.value_bytes + kMostItemOverhead > traits.item_bytes;
}

// A route has looked at some server without cas values, and then sent the append to this one.
bool MayExtendPlaceholder(const Request& request, const ServerTraits& traits) {
  return request.minds_placeholders && traits.has_cas && !request.meta.HasAny("CN");
}

class Translation {
 public:
  Translation(Upstream& upstream, Operation& operation)
      : upstream_(upstream),
        traits_(upstream.traits()),
        operation_(operation),
        request_(operation.request) {
    if (!traits_.has_flag_p) request_.source = Source::kClient;
    if (request_.command == Command::kMetaGet && request_.guard_is_optional && !traits_.has_cas)
      request_.meta = request_.meta.Without("N");
    if (IsBareMetaGet(request_)) request_.meta.Add('f');
    if (!traits_.has_meta && request_.ttl < 0) request_.ttl = kLongAgo;
  }

  Coroutine Run() {
    using enum Command;
    const Command command = request_.command;
    if (command == kFlushAll) return Refuse(kFlushRefusal);
    if (command == kMetaSet && MayExtendPlaceholder(request_, traits_)) return ExtendValue();
    if (traits_.has_meta) return command == kMetaSet ? Store() : Say(request_);
    if (IsMeta(command) && !IsSpellable(request_)) {
      return IsStore(command) || request_.meta.Has('N') ? Refuse(kUnsupported)
                                                        : Answer(Status::kMiss);
    }
    request_.meta = request_.meta.Without("bk");
    switch (command) {
      case kGat:
      case kGats: return traits_.has_gat ? Say(request_) : ClassicGet(AsMeta(request_));
      case kMetaGet: return traits_.has_meta_get ? EarlyMetaGet() : ClassicGet(request_);
      case kMetaSet: return Store();
      case kDelete:
      case kMetaDelete: return Delete();
      case kMetaArithmetic: return request_.meta.Has('c') ? CountAndLook() : Count();
      case kMetaDebug: return traits_.has_meta_get ? Say(request_) : Refuse(kUnsupported);
      default: return Say(request_);
    }
  }

 private:
  // Those that are sent together keep their order.
  OperationPtr Send(const Request& request, WaitGroup& group) {
    OperationPtr sent = upstream_.reactor().operations.Spawn(operation_, request);
    if (IsStore(request.command) && request.value_bytes > 0) sent->data.Append(operation_.data);
    sent->context.follows_earlier |= std::exchange(has_sent_, true);
    sent->attempt.without_cas = !traits_.has_cas;
    group.Expect(*sent);
    upstream_.Send(*sent);
    return sent;
  }

  Coroutine Say(Request request) {
    WaitGroup group;
    const OperationPtr sent = Send(request, group);
    co_await group;
    operation_.TakeOutcome(*sent);
  }

  Coroutine Refuse(std::string_view line) {
    operation_.SetRefusal(line);
    co_return;
  }

  Coroutine Answer(Status status) {
    operation_.outcome = {.status = status};
    co_return;
  }

  Request Classic(Command command) const {
    return {.command = command,
            .key = request_.key,
            .flags = request_.flags,
            .ttl = request_.ttl,
            .cas = request_.cas,
            .delta = request_.delta};
  }

  void DropBody() {
    if (!operation_.ok()) return;
    operation_.outcome.has_body = false;
    operation_.body.Clear();
  }

  // Without a value, its hit is spelt OK.
  Coroutine EarlyMetaGet() {
    Request request = request_;
    request.meta.Add('v');
    co_await Say(request);
    if (!request_.meta.Has('v')) DropBody();
  }

  Coroutine ClassicGet(Request meta) {
    if (meta.meta.HasAny("NRE")) co_return co_await Refuse(kUnsupported);
    WaitGroup group;
    const OperationPtr get =
        Send(Classic(meta.meta.Has('c') ? Command::kGets : Command::kGet), group);
    const OperationPtr touch =
        meta.meta.Has('T') ? Send(Classic(Command::kTouch), group) : OperationPtr();
    co_await group;
    operation_.TakeOutcome(touch && touch->outcome.status == Status::kError ? *touch : *get);
    if (!operation_.ok()) co_return;
    operation_.outcome.meta = MetaFlags("cfs");
    operation_.outcome.size = operation_.body.size();
    if (!meta.meta.Has('v')) DropBody();
  }

  // A classic store has no cas value in its answer, so a read follows it. That counts only if it
  // finds what was stored.
  Coroutine Store() {
    Request store = Classic(ClassicStore(request_));
    if (store.command == Command::kMetaSet && traits_.has_meta) co_return co_await StoreIfRoom();
    // The token is another server's, so its step must look again.
    if (store.command == Command::kMetaSet && request_.guard_is_optional)
      co_return co_await Answer(Status::kExists);
    if (store.command == Command::kMetaSet) co_return co_await Refuse(kUnsupported);
    store.value_bytes = request_.value_bytes;
    if (!request_.meta.Has('c')) co_return co_await Say(store);
    WaitGroup group;
    const OperationPtr sent = Send(store, group);
    const OperationPtr look = Send(Classic(Command::kGets), group);
    co_await group;
    operation_.TakeOutcome(*sent);
    if (!operation_.ok()) co_return;
    operation_.outcome.meta.Add('c');
    operation_.outcome.cas = look->ok() && IsResultOf(*look, store) ? look->outcome.cas : kVoidCas;
  }

  Coroutine ExtendValue() {
    co_await Say(Probe(request_.key, field::kSize | field::kCas));
    if (operation_.outcome.status == Status::kError) co_return;
    if (!operation_.ok() || IsPlaceholder(operation_))
      co_return co_await Answer(Status::kNotStored);
    request_ = StoreIfCas(request_, operation_.outcome.cas);
    co_await Store();
  }

  bool IsResultOf(const Operation& look, const Request& store) const {
    const std::string found = look.body.ToString();
    const std::string stored = operation_.data.ToString();
    if (store.command == Command::kAppend) return found.ends_with(stored);
    if (store.command == Command::kPrepend) return found.starts_with(stored);
    return HoldsSame(look, operation_);
  }

  // A swap that cannot succeed needs the same memory, and costs nothing if there is none.
  Coroutine StoreIfRoom() {
    const std::string key(request_.key.size(), 'x');
    co_await Say(VoidSwap(key, request_.value_bytes));
    if (operation_.outcome.status != Status::kError) co_await Say(request_);
  }

  // An item that would only be marked or emptied is deleted, which hides nothing new.
  Coroutine Delete() {
    if (!request_.meta.Has('C'))
      co_return co_await Say(DeleteFor(traits_, request_.key, Source::kClient));
    Request swap = Classic(Command::kCas);
    swap.ttl = kLongAgo;
    co_await Say(swap);
  }

  Coroutine Count() {
    if (request_.meta.HasAny("CET")) co_return co_await Refuse(kUnsupported);
    const Request count =
        Classic(request_.mode == 'D' || request_.mode == '-' ? Command::kDecr : Command::kIncr);
    co_await Say(count);
    if (operation_.outcome.status != Status::kMiss || !request_.meta.Has('N')) co_return;
    const std::string initial = std::to_string(request_.initial);
    operation_.data.Append(initial);
    co_await Say({.command = Command::kAdd,
                  .value_bytes = static_cast<uint32_t>(initial.size()),
                  .key = request_.key,
                  .ttl = request_.vivify_ttl});
    operation_.data.Clear();
    if (operation_.ok()) {
      operation_.outcome.has_body = true;
      operation_.body.Append(initial);
    } else if (operation_.outcome.status == Status::kNotStored) {
      co_await Say(count);
    }
  }

  Coroutine CountAndLook() {
    co_await Count();
    if (!operation_.ok()) co_return;
    WaitGroup group;
    const OperationPtr look = Send(Classic(Command::kGets), group);
    co_await group;
    // memcached pads a number that has got shorter.
    const bool own =
        look->ok() && (look->body.ToString() + " ").starts_with(operation_.body.ToString() + " ");
    operation_.outcome.meta.Add('c');
    operation_.outcome.cas = own ? look->outcome.cas : kVoidCas;
  }

  Upstream& upstream_;
  const ServerTraits traits_;
  Operation& operation_;
  Request request_;
  bool has_sent_ = false;
};

Coroutine TranslateAndFinish(Upstream& upstream, Operation& operation) {
  Translation translation(upstream, operation);
  co_await translation.Run();
  operation.Finish();
}

}  // namespace

bool NeedsTranslation(const Operation& operation, const ServerTraits& traits) {
  const Request& request = operation.request;
  switch (request.command) {
    case Command::kFlushAll: return !traits.takes_flush;
    case Command::kGat:
    case Command::kGats:
      if (!traits.has_gat) return true;
      break;
    case Command::kMetaGet:
      if (request.guard_is_optional && !traits.has_cas) return true;
      if (!traits.has_full_meta_get && IsBareMetaGet(request)) return true;
      break;
    case Command::kMetaSet:
      if (MayExtendPlaceholder(request, traits)) return true;
      if (request.spares_item &&
          (ClassicStore(request) != Command::kMetaSet || MayLackRoom(request, traits)))
        return true;
      break;
    case Command::kMetaDelete:
      if (request.source != Source::kClient && !traits.has_flag_p) return true;
      break;
    default: break;
  }
  return !traits.has_meta &&
         (IsMeta(request.command) || request.ttl < 0 || request.key == "noreply");
}

void Translate(Upstream& upstream, Operation& operation) {
  operation.context.in_wire_order = false;
  TranslateAndFinish(upstream, operation).Start();
}

}  // namespace carpool
