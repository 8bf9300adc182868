#include "proxy/routes/replica/stale_marks.h"

namespace carpool {
namespace {

// A store with a lower cas value keeps the item's TTL and its mark. The mark has just raised that
// value, so there is a lower one.
Coroutine StoreStale(const SubRequests& write, const Replicas& followers, Replicas& astray) {
  Operations looks;
  co_await write.SendToEach(followers, write.Look(field::kCas), nullptr, looks);
  for (size_t i = 0; i < followers.size(); ++i) {
    Request request = write.OwnStore();
    for (const char letter : {'I', 'C'}) request.meta.Add(letter);
    request.cas = looks[i]->outcome.cas - 1;
    const OperationPtr store = write.Spawn(request, &write.write().data);
    if (looks[i]->has_token()) co_await Ask(*followers[i], *store);
    if (!looks[i]->has_token() || !store->ok()) astray.push_back(followers[i]);
  }
}

}  // namespace

Coroutine CopyStaleMark(const SubRequests& write, Route& primary, const Replicas& followers) {
  const Request& request = write.request();
  const bool stores = IsStore(request.command);
  Request mark = stores ? MetaRequest(Command::kMetaDelete, request.key, "I") : request;
  mark.meta = mark.meta.Without("CE");
  Operations marks;
  co_await write.SendToEach(followers, mark, nullptr, marks);
  Replicas astray;
  for (size_t i = 0; i < followers.size(); ++i) {
    if (marks[i]->refused()) astray.push_back(followers[i]);
  }
  if (stores) co_await StoreStale(write, followers, astray);
  // The value has changed too, and a racing write may have come first on some replicas only.
  if (stores || request.meta.Has('x')) {
    const OperationPtr check =
        write.Spawn(request.meta.Has('b') ? write.Look(field::kValue)
                                          : Request{.command = Command::kGets, .key = request.key});
    co_await Ask(primary, *check);
    if (!check->ok() || check->body.ToString() != write.write().data.ToString()) astray = followers;
  }
  Operations deletes;
  co_await write.DeleteFrom(astray, deletes);
}

}  // namespace carpool
