// The writes in doubt that may yet leave a value on one replica.
//
// Another proxy knows nothing of the doubt, and may copy that value to the other replicas. It
// leaves a mark on the source, for the one value or for a whole refill. The batch that ends the
// doubt looks for both, after its delete.
#pragma once

#include <map>
#include <string>
#include <utility>
#include <vector>

#include "proxy/control/owed_deletes.h"
#include "proxy/control/refill_marks.h"

namespace carpool {

class LateWrites {
 public:
  struct Copies {
    std::vector<std::string> keys;                              // on any other replica
    std::vector<std::pair<std::string, std::string>> refilled;  // servers and keys
  };

  // They all outlive it.
  LateWrites(Loop& loop, const OwedDeletes& owed, const RefillMarks& refill_marks)
      : loop_(loop), owed_(owed), refill_marks_(refill_marks) {}

  // For `mark`, see OwedDelete::raced_mark.
  void Add(const std::string& key, std::string mark, Instant sent_at);
  // For the next process: the Unix time of the key's first write, then each one's mark. Empty if
  // a copy cannot be told by marks.
  std::string Describe(const std::string& key) const;
  // With `unwatched`, no process has been running for a while, and marks may have come and gone.
  void Restore(const std::string& key, std::string_view description, bool unwatched);
  // Adds to the requests of the batch that has begun. `others` are replicas that may be refilled.
  void AppendChecks(const std::vector<std::string>& others, std::vector<Request>& requests);
  Copies ReadChecks(const ControlConnection::Result& result) const;
  void ForgetEnded();

 private:
  struct Write {
    std::string mark;
    Instant sent_at;
  };

  Loop& loop_;
  const OwedDeletes& owed_;
  const RefillMarks& refill_marks_;
  std::multimap<std::string, Write> writes_;  // by key
  // Of the batch, in the order of its checks.
  size_t first_check_ = 0;
  std::vector<std::pair<std::string, Write>> checked_writes_;
  std::vector<std::pair<std::string, std::string>> checked_refills_;  // servers and marks
};

}  // namespace carpool
