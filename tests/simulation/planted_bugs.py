#!/usr/bin/python3
"""Demands that the tests catch each of these bugs. With --check, only that each has a place.

They are all planted in one copy of the source, and each run turns one of them on. Other
arguments name the bugs to try.
"""

import os
import re
import shutil
import subprocess
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]
# The file under proxy/, its code, and the code that goes wrong where BUG is true.
BUGS = {
    "a get joins one that is in flight": (
        "upstream/upstream_connection.cc", "  if (waiting_.Add(operation))",
        "  for (auto* sent = const_cast<QueuedRequest*>(requests_.front()); BUG && sent;\n"
        "       sent = sent->next) {\n"
        "    if (sent->request.command != Command::kGet || sent->hash != operation.hash ||\n"
        "        operation.request.command != Command::kGet) continue;\n"
        "    operation.twin = std::exchange(sent->twin, &operation);\n"
        "    return;\n"
        "  }\n  if (waiting_.Add(operation))"),
    "gets merge across a write": (
        "../batching/coalescer.cc", "if (open_front_ != nullptr) Occupy(",
        "if (open_front_ != nullptr && !BUG) Occupy("),
    "a server is readmitted before the replay": (
        "control/server_monitor.cc", "  stage_ = Stage::kBacklog;\n",
        "  stage_ = Stage::kBacklog;\n  if (BUG) Recover();\n"),
    "an ms is sent before the server has told its version": (
        "upstream/upstream_connection.cc", "if (version_.state() == kPassed ||",
        "if (BUG || version_.state() == kPassed ||"),
    "a server that refuses its flush returns with its data": (
        "control/server_monitor.cc", "survey_.HasNothingFrom(unrecorded_at_)",
        "BUG || survey_.HasNothingFrom(unrecorded_at_)"),
    "an incr is retried": (
        "routing/server_route.cc", "  if (!operation.failed() || KeepsValue(",
        "  if (BUG && operation.failed() && operation.request.command == Command::kIncr &&\n"
        "      operation.attempt.sent && upstream_->up()) {\n"
        "    operation.Rewind();\n"
        "    return Send(operation);\n"
        "  }\n  if (!operation.failed() || KeepsValue("),
    "a write on an abandoned connection is not in doubt": (
        "upstream/upstream_connection.cc", "attempt.doubt = doubt;",
        "attempt.doubt = BUG ? 0 : doubt;"),
    "racing copies are not repaired": (
        "routes/replica/propagate.cc", "if (!in_line) co_await Repair();",
        "if (!in_line && !BUG) co_await Repair();"),
    "one replica's miss is the answer": (
        "routes/replica/replica_reads.cc", "asks_all_ && i < replicas_.size()",
        "!BUG && asks_all_ && i < replicas_.size()"),
    "an add asks the primary alone": (
        "routes/replica/replicated_write.cc", "if (terms_.restores && Creates())",
        "if (!BUG && terms_.restores && Creates())"),
    "a key is restored over whatever has come since": (
        "routes/replica/restore.cc", "    requests.Send(group, *replicas[i], *swaps[i]);",
        "    if (BUG) swaps[i]->request.meta = swaps[i]->request.meta.Without(\"C\");\n"
        "    requests.Send(group, *replicas[i], *swaps[i]);"),
    "a restore ignores tombstones": (
        "routes/replica/restore.cc", "|| !look->attempt.marked;",
        "|| BUG || !look->attempt.marked;"),
    "a read takes a guard for a value": (
        "routes/replica/replica_reads.cc", "if (asks_all_ && IsGuard(copy))",
        "if (!BUG && asks_all_ && IsGuard(copy))"),
    "a restarted replica is not refilled": (
        "control/rebalancer.cc", "if (!config().refill ||", "if (BUG || !config().refill ||"),
    "a migration hands over without copying": (
        "control/rebalancer_scans.cc", "return Moves(key, &id, nullptr) &&",
        "return !BUG && Moves(key, &id, nullptr) &&"),
    "a migration does not wait for the other proxies": (
        "control/rebalancer_migration.cc", "elapsed = is_current && loop_.now()",
        "elapsed = BUG ? is_current : is_current && loop_.now()"),
    "a proxy that lags keeps the old primary": (
        "routes/replica/switchover_route.cc", "switchover.begun |= CountIn",
        "switchover.begun |= !BUG && CountIn"),
    "a home that only hears of deletes hears of no store": (
        "routes/replica/replica_route.cc", "    DeleteInstead(operation).Start();",
        "    if (BUG) return operation.Fail(Failure::kUnavailable);\n"
        "    return DeleteInstead(operation).Start();"),
    "a copy goes over a guard that came after its source was read": (
        "routes/replica/restore.cc", "return IsGuard(*look) && std::ranges::none_of(known,",
        "return !BUG && IsGuard(*look) && std::ranges::none_of(known,"),
    "what another proxy refilled from an outdated replica stays": (
        "control/refill_marks.cc", "if (IsAnothersSince(mark, since_))",
        "if (!BUG && IsAnothersSince(mark, since_))"),
    "what another proxy copied after its replay stays": (
        "control/rebalancer.cc", "|| !replayed.removed)",
        "|| !replayed.removed || BUG)"),
    "a late write that a read has copied stays": (
        "routes/replica/restore.cc", "if (copies && copying ==",
        "if (!BUG && copies && copying =="),
    "a late write that a refill has copied stays": (
        "control/late_writes.cc", "if (refill_marks_.IsAnothers",
        "if (!BUG && refill_marks_.IsAnothers"),
    "a repair that keeps losing leaves the old value": (
        "routes/replica/repair.cc", "if (unrepaired &&", "if (!BUG && unrepaired &&"),
    "a repair copies to where a flush has been": (
        "routes/replica/repair.cc", "if (terms_.restores && decision_->ok()) latest",
        "if (!BUG && terms_.restores && decision_->ok()) latest"),
    "a delete is not repeated for a server within a replica": (
        "routes/replica/replicated_write.cc", "|| AnyMayHideAReturn())",
        "|| (!BUG && AnyMayHideAReturn()))"),
    "a write that is decided again bypasses a primary that has returned": (
        "routes/replica/replicated_write.cc", "      ReadmitReturned();",
        "      if (!BUG) ReadmitReturned();"),
    "a restart begins a migration's phase anew": (
        "control/rebalancer_migration.cc", "resumes_phase_ ? ", "resumes_phase_ && !BUG ? "),
    "an add wins beside one that bypassed the primary": (
        "routes/replica/propagate.cc", "if (in_line || !Adds())",
        "if (in_line || !Adds() || BUG)"),
    "a write that a copy has undone stays undone": (
        "routes/replica/recover.cc", "gone = check->", "gone = !BUG && check->"),
    "a write that a copy has undone costs a later set its key": (
        "routes/replica/propagate.cc", "if (CanBeStoredAgain()) {",
        "if (!BUG && CanBeStoredAgain()) {"),
    "a write does not try a replica that refuses connections": (
        "control/server_monitor.cc", "|| readmission_.refuses()",
        "|| (!BUG && readmission_.refuses())"),
    "a replica that stands by gets its deletes late": (
        "control/server_monitor.cc", "if (return_at > context_.loop.now()) {",
        "if (return_at > context_.loop.now()) {\n"
        "    if (BUG) return ScheduleProbe(), probe_timer_.ArmAt(return_at);"),
    "the next process forgets the marks of late writes": (
        "control/late_writes.cc", "if (!ParseExact(", "if (BUG || !ParseExact("),
    "a proxy that starts midway does not join the migration": (
        "control/other_proxies.cc", "if (!migration || (!theirs",
        "if (BUG || !migration || (!theirs"),
    "a proxy that was off does not learn that the sweep has begun": (
        "control/other_proxies.cc", "if (!found.migration)", "if (BUG || !found.migration)"),
    "a proxy carries on a migration that the others have left behind": (
        "control/other_proxies.cc", "outdated_ = may_join", "outdated_ = !BUG && may_join"),
    "a second attempt trusts the marks of the first": (
        "control/rebalancer_migration.cc", 'server->Owe(migration.Mark("ready"));',
        'if (!BUG) server->Owe(migration.Mark("ready"));'),
    "an incr that bypasses the primary leaves no mark": (
        "routes/replica/salvage.cc", "if (!base) co_return;", "if (BUG || !base) co_return;"),
    "a record chooses any server": (
        "control/membership.cc", "if (recorded.empty() ||",
        "if (BUG) return true;\n  if (recorded.empty() ||"),
    "a proxy does not hear that a change is called off": (
        "control/rebalancer_migration.cc", "is_marked |= job.finished();",
        "is_marked |= job.finished() && (!BUG || !unreachable_.empty());"),
    "no record tells of a list that waits its turn": (
        "control/heartbeat.cc", "return queued_ ?", "return queued_ && !BUG ?"),
    "an incr that bypasses the primary is copied behind a delete": (
        "routes/replica/repair.cc", "(!bypasses ||", "(BUG || !bypasses ||"),
    "a proxy that was off starts on the old list": (
        "control/control_migrations.cc", "return marks_deadline_.armed()",
        "return !BUG && marks_deadline_.armed()"),
    "a dead server's successor keeps what a later proxy overwrote": (
        "control/rebalancer_migration.cc", "if (progress_.came_late &&",
        "if (!BUG && progress_.came_late &&"),
    "an add wins on a new home while the old one is out": (
        "routes/replica/switchover_route.cc", "if (RefusesAdd(", "if (!BUG && RefusesAdd("),
    "a migration sweeps nothing": (
        "control/scan_job.cc", "return !key.starts_with(plan_.mark) &&",
        "return !(BUG && plan_.deletes) && !key.starts_with(plan_.mark) &&"),
    "a copy to the primary overtakes a write that bypasses it": (
        "routing/marked_request.cc", "if (count) operation", "if (count && !BUG) operation"),
    "an incr builds on a value that another proxy has replaced": (
        "routes/replica/bypass.cc", "if (!found) co_return;", "if (BUG || !found) co_return;"),
    "an incr builds on a value that another proxy has deleted": (
        "routes/replica/bypass.cc", "found = check->", "found = !BUG && check->"),
    "a copy to the primary does not settle the count of bypasses": (
        "routes/replica/restore.cc", "if (swaps.front() &&", "if (!BUG && swaps.front() &&"),
    "an incr that finds the primary caught up does not settle the count": (
        "routes/replica/bypass.cc", "      Send(counting_, *followers_[i],",
        "      if (!BUG) Send(counting_, *followers_[i],"),
    "a refill that finds the primary caught up does not settle the count": (
        "routes/replica/restore.cc", ": AllHaveNewValue(looks)",
        ": !BUG && AllHaveNewValue(looks)"),
    "a refill trusts a source that has just lost its keys": (
        "control/rebalancer.cc", "source.is_whole = whole;", "source.is_whole = whole && !BUG;"),
    "a replica that gets only deletes counts as a primary that is out": (
        "routes/replica/replica_route.cc", "{.gets_only_deletes = ",
        "{.gets_only_deletes = !BUG && "),
    "a proxy takes keys that come back to its list for keys that never left": (
        "control/membership.cc", "return !has_same &&", "return !BUG && !has_same &&"),
    "only its home knows that a lease by key is void": (
        "routes/lease/witnesses.cc", "return ExpectFills() &&", "return !BUG && ExpectFills() &&"),
    "a void lasts though every fill is in": (
        "routes/lease/witnesses.cc", "if (AreVoid()) co_await", "if (AreVoid() && !BUG) co_await"),
    "each fill that is dropped makes way for a lease": (
        "routes/lease/key_scope.cc", "? awaits_holder :", "? awaits_holder && !BUG :"),
    "a sweep takes what the witnesses know": (
        "core/marks.h", "key.starts_with(kWitnessPrefix)",
        "(key.starts_with(kWitnessPrefix) && !BUG)"),
    "a failed get is no miss to the witnesses": (
        "routes/lease/lease_route.cc", "& read) {\n    if (config_.by_key) co_await",
        "& read) {\n    if (config_.by_key && !BUG) co_await"),
    "keys move under a lease by key": (
        "control/rebalancer_migration.cc", "if (route.leases.by_key)",
        "if (route.leases.by_key && !BUG)"),
    "a proxy serves as soon as it thaws": (
        "reactor/reactor.cc", "on_hold = true;", "on_hold = !BUG;"),
    "a proxy that thaws keeps its phase": (
        "control/other_proxies.cc", "if (was_absent())", "if (was_absent() && !BUG)"),
    "a proxy that thaws ignores an old record": (
        "control/heartbeat.cc", "&& !catches_up_) return;", "&& (BUG || !catches_up_)) return;"),
    "a partition is no absence": (
        "control/other_proxies.cc", "if (std::ranges::none_of(topology_->pools[index_].servers,",
        "if (!BUG && std::ranges::none_of(topology_->pools[index_].servers,"),
    "a replica's new name counts at once": (
        "control/membership.cc", "&& !step.servers.empty()) return step;",
        "&& (BUG || !step.servers.empty())) return BUG ? goal : step;"),
    "the replica that stays takes its new rank at once": (
        "control/topology.cc", "if (staying_or_new == 1 &&", "if (!BUG && staying_or_new == 1 &&"),
    "a swap that loses to a bypass counts as done": (
        "routes/replica/repair.cc", "swaps[i]->attempt.bypasses.cas >",
        "(BUG ? 0 : swaps[i]->attempt.bypasses.cas) >"),
    "a lost incr gives out its number": (
        "routes/replica/repair.cc", "? forked_ :", "? forked_ && !BUG :"),
    "a replica that has just missed a delete stands in": (
        "routes/replica/restore.cc", "(it->attempt.just_missed &&",
        "(!BUG && it->attempt.just_missed &&"),
    "a refill that has just ended is made again": (
        "control/scan_job.cc", "&& result.succeeded.contains(2)",
        "&& !BUG && result.succeeded.contains(2)"),
    "a refill that has lost its source counts as done": (
        "control/scan_job.cc", "Become(State::kDue, LookPause());\n         if (!sources_",
        "if (!BUG || !sources_ || awaits_turn_) Become(State::kDue, LookPause());\n"
        "         if (!sources_"),
    "a server that hangs as it leaves is taken for dead": (
        "control/server_monitor.h", "(survey_.refused() ||", "(BUG || survey_.refused() ||"),
    "a proxy that starts midway begins the announcement anew": (
        "control/rebalancer_migration.cc", "if (news.announced_at)",
        "if (!BUG && news.announced_at)"),
    "a proxy that cannot join writes the keys that move": (
        "routes/left_out_route.cc", "if (!pool_.moves", "if (BUG || !pool_.moves"),
    "a proxy that cannot join forgets the writes that it refuses": (
        "routes/left_out_route.cc", "if (KeepsValue(", "if (BUG || KeepsValue("),
    "a proxy that cannot join begins a change of its own": (
        "control/rebalancer_migration.cc", "others_.MayBeginChange()",
        "(BUG || others_.MayBeginChange())"),
    "a miss on a new home counts when the old one has failed": (
        "routes/replica/decide.cc", "return terms_.old_homes",
        "return !BUG && terms_.old_homes"),
    "keys are handed over to a shard that hangs": (
        "routes/replica/replica_route.cc", "complete = config_.replicated ||",
        "complete = BUG || config_.replicated ||"),
    "a key that its new shard has lost is not copied again": (
        "control/rebalancer_scans.cc", "if (!history_.migration || config().replicated)",
        "if (BUG || !history_.migration || config().replicated)"),
    "a replica drains before another has every key": (
        "control/rebalancer_scans.cc", "return !layout().routed ||",
        "return BUG || !layout().routed ||"),
    "a replica that has decided a set still counts as silent": (
        "routes/replica/replicated_write.cc", "if (follower != primary_)",
        "if (BUG || follower != primary_)"),
    "a proxy that cannot join deletes before the hand-over": (
        "control/control_migrations.cc", "|| pool->second.MayMissHomes()",
        "|| (!BUG && pool->second.MayMissHomes())"),
    "a proxy starts on a list that no other has": (
        "control/other_proxies.cc", "|| !is_idle ||", "|| BUG || !is_idle ||"),
    "a proxy takes those that have the old list for gone": (
        "control/other_proxies.cc", "have_stopped = !in_use_", "have_stopped = BUG || !in_use_"),
    "a proxy that is left out forgets its writes to an unlisted shard": (
        "control/other_proxies.cc", "if (config().replicated || monitor_of_",
        "if (BUG || config().replicated || monitor_of_"),
    "a server that has been unlisted is owed nothing": (
        "control/control_migrations.cc", "if (unlisted->assigned() ||",
        "if (BUG || unlisted->assigned() ||"),
    "a shard that missed its sweep serves what was left on it": (
        "control/server_monitor.cc", "if (owed_.sweeps().empty())",
        "if (BUG || owed_.sweeps().empty())"),
    "a migration ends before its guards do": (
        "control/rebalancer_migration.cc", ") lasts = HandOverTime(",
        " && !BUG) lasts = HandOverTime("),
    "a direct flush goes unnoticed": (
        "control/survey.cc", "< flushes &&", "< flushes && !BUG &&"),
    "a read misses on a new home while the old one is out": (
        "routes/replica/replica_reads.cc", "if (LacksOldHomes(", "if (!BUG && LacksOldHomes("),
    "a change is called off as another proxy hands over": (
        "control/rebalancer_migration.cc", "is_called_off_ = since ? ",
        "is_called_off_ = since && BUG ? true : since ? "),
    "keys that one proxy must copy again hold no other up": (
        "control/rebalancer_scans.cc", "may_run || holds", "may_run || (holds && !BUG)"),
    "an outage is taken for the other proxies' end": (
        "control/other_proxies.cc", "&& !their_list_->answered()",
        "&& !BUG && !their_list_->answered()"),
    "a migration does not wait for a proxy that objects": (
        "control/heartbeat.cc", "return held_for_ > 0 &&", "return !BUG && held_for_ > 0 &&"),
    "shards become replicas at once": (
        "control/rebalancer_migration.cc", "(current.servers.empty() ||",
        "(BUG || current.servers.empty() ||"),
    "a proxy that was off does not know its pool as the other kind": (
        "control/membership.cc", "return is_akin &&",
        "return (BUG ? current.replicated == other.current.replicated : is_akin) &&"),
    "two different changes go ahead": (
        "control/heartbeat.cc", "return theirs.new_id != own",
        "return !BUG && theirs.new_id != own"),
    "a change that is held cannot be taken back": (
        "control/rebalancer_migration.cc", "|| is_overdue ||", "|| (is_overdue && !BUG) ||"),
    "a proxy that has been overtaken keeps its list": (
        "control/other_proxies.cc", "if (overtaker &&", "if (!BUG && overtaker &&"),
    "an owed sweep goes by the new list": (
        "control/control_migrations.cc", "history.list_with_keys()",
        "BUG ? history.current : history.list_with_keys()"),
    "a long sweep ends with its first round": (
        "control/server_monitor_replay.cc", "if (scan_->done() && scan_->keys_left() == 0)",
        "if (BUG || (scan_->done() && scan_->keys_left() == 0))"),
    "a proxy that starts ends an announcement before it hears an objection": (
        "control/heartbeat.cc", "if (heard_by_ ==", "if (!BUG && heard_by_ =="),
    "invalidate goes ahead of the proxies": (
        "control/heartbeat.cc", "if (!writes_ &&", "if (!BUG && !writes_ &&"),
    "invalidate keeps its first file": (
        "app/invalidate.cc", "if (!next) return;", "if (BUG || !next) return;"),
    "a fill by key passes a delete": (
        "routes/lease/key_scope.cc", "&& look_->outcome.meta.Has('X')",
        "&& !BUG && look_->outcome.meta.Has('X')"),
    "a fill ignores its token": (
        "routes/lease/lease_route.cc", "StoreIfCas(request, miss.cas)",
        "BUG ? request : StoreIfCas(request, miss.cas)"),
    "a warm-up copies unconditionally": (
        "routes/warm_up_route.cc", "    copy->context.purpose = Purpose::kFill;",
        "    copy->context.purpose = Purpose::kFill;\n"
        "    if (BUG) copy->request.meta = copy->request.meta.Without(\"C\");"),
    "a gutter keeps its values after an outage": (
        "routes/gutter_route.cc", "reactor_.loop.now() - aftermath_ <",
        "reactor_.loop.now() - (BUG ? Duration() : aftermath_) <"),
    "a failover route writes to one child only": (
        "routes/failover_route.cc", "if (!IsRead(operation.request)) {",
        "if (!IsRead(operation.request) && !BUG) {"),
    "a command does not wait for its connection's earlier one": (
        "client/key_order.cc", "earlier.context.in_wire_order &&",
        "(BUG || earlier.context.in_wire_order) &&"),
    "a read is fetched again after the write that followed it": (
        "client/pipeline.cc", "!operation.entry.pinned &&", "(BUG || !operation.entry.pinned) &&"),
    "a later read keeps an older value than one that is fetched again": (
        "client/key_order.cc", "later->entry.overtakes = true;", "later->entry.overtakes = !BUG;"),
    "a write takes another class of connection than the command that it follows": (
        "client/key_order.cc", "operation.context.traffic = earlier->context.traffic;",
        "if (!BUG) operation.context.traffic = earlier->context.traffic;"),
    "a flooded connection recalls reads that a write has followed": (
        "client/key_order.cc", "earlier->context.may_recall = false;",
        "if (!BUG) earlier->context.may_recall = false;"),
}
MIDWAY = "tests/e2e/late_proxies_test.py::test_a_proxy_that_starts_midway_agrees_with_the_others"
MISSED_WRITE = "tests/e2e/bypass_test.py::test_nothing_is_built_on_what_the_primary_has_missed"
LISTS_IN_USE = "tests/e2e/lists_in_use_test.py::"
THEIR_LIST = LISTS_IN_USE + "test_it_keeps_to_their_list_until_they_have_its_own[servers]"
UNLISTED_WRITES = LISTS_IN_USE + "test_the_writes_that_an_unlisted_server_misses_leave_no_old_value"
DISAGREEMENTS = "tests/e2e/disagreements_test.py::"
RUNNING_INVALIDATE = DISAGREEMENTS + "test_an_invalidate_that_keeps_running_follows_the_change"
RENAMING = DISAGREEMENTS + "test_replicas_get_new_names_by_a_migration"
ABSENT_PROXIES = "tests/e2e/absent_proxies_test.py::"
THAW = ABSENT_PROXIES + "test_requests_that_await_its_thaw_go_by_their_list"
LEASE_SCOPE = "tests/e2e/lease_scope_test.py::"
RESIZE_FAULTS = "tests/e2e/resize_faults_test.py::"
OLD_HOME_FREEZES = (
    RESIZE_FAULTS + "test_a_miss_on_the_new_server_is_no_answer_when_the_old_one_freezes")
REFUSED_WRITES = "tests/e2e/left_out_test.py::test_the_writes_that_it_refuses_leave_no_old_value"


# Random traffic hardly ever meets these, so each has a test that plays its race step by step.
SCRIPTED = {
    "two different changes go ahead":
        DISAGREEMENTS + "test_two_different_changes_wait_until_the_proxies_agree",
    "a change that is held cannot be taken back":
        DISAGREEMENTS + "test_a_change_that_waits_can_be_taken_back",
    "a proxy that has been overtaken keeps its list":
        DISAGREEMENTS + "test_a_proxy_that_has_slept_through_changes_gives_way[shrinks-False]",
    "a proxy that starts ends an announcement before it hears an objection":
        DISAGREEMENTS + "test_a_change_still_waits_after_its_proxy_has_been_off",
    "invalidate keeps its first file": RUNNING_INVALIDATE + "[later]",
    "invalidate goes ahead of the proxies": RUNNING_INVALIDATE + "[earlier]",
    "an owed sweep goes by the new list":
        RESIZE_FAULTS + "test_a_shard_that_misses_a_migration_is_swept_before_it_serves[the proxy "
        "restarts]",
    "a long sweep ends with its first round":
        RESIZE_FAULTS + "test_a_shard_that_misses_a_migration_is_swept_before_it_serves[too many]",
    "what another proxy refilled from an outdated replica stays":
        "tests/e2e/restarts_test.py::test_what_another_proxy_refills_from_an_outdated_replica_is_"
        "taken_back",
    "what another proxy copied after its replay stays":
        "tests/e2e/restarts_test.py::test_what_another_proxy_copies_after_its_own_replay_is_taken_"
        "back",
    "a late write that a read has copied stays":
        "tests/e2e/late_writes_test.py::test_a_copy_that_a_read_made_is_deleted",
    "a late write that a refill has copied stays":
        "tests/e2e/late_writes_test.py::test_a_copy_that_a_refill_made_is_deleted",
    "a repair that keeps losing leaves the old value":
        "ReplicaRouteTest.AFollowerThatKeepsBuildingOnWhatALostIncrReplacedLosesTheKey",
    "a repair copies to where a flush has been":
        "ReplicaRouteTest.ARepairCopiesNothingOverAGuardOr*",
    "a delete is not repeated for a server within a replica":
        "ReplicaRouteTest.ADeleteIsRepeatedIfAServerWithin*",
    "a write that is decided again bypasses a primary that has returned":
        "ReplicaRouteTest.AnIncrThatIsDecidedAgain*",
    "a restart begins a migration's phase anew":
        "tests/e2e/resizes_test.py::test_a_restart_does_not_begin_a_phase_anew",
    "a proxy that starts midway does not join the migration": MIDWAY + "[copying-nothing]",
    "a proxy that was off does not learn that the sweep has begun":
        MIDWAY + "[sweeping-the old list]",
    "a proxy carries on a migration that the others have left behind":
        "tests/e2e/late_proxies_test.py::test_a_proxy_that_stopped_midway_skips_to_the_last_change"
        "[unheard]",
    "a second attempt trusts the marks of the first":
        "tests/e2e/resizes_test.py::test_a_server_that_was_taken_back_returns_with_nothing_old",
    "an incr that bypasses the primary leaves no mark":
        "ReplicaRouteTest.AnIncrThatThePrimaryLosesFollows*",
    "a proxy does not hear that a change is called off":
        "tests/e2e/resizes_test.py::test_a_change_is_called_off_for_all_though_one_proxy_reaches_"
        "the_new_server[servers]",
    "no record tells of a list that waits its turn":
        "tests/e2e/late_proxies_test.py::test_a_proxy_that_starts_on_a_list_that_waits_its_turn_"
        "waits_too",
    "an incr that bypasses the primary is copied behind a delete":
        "ReplicaRouteTest.AnIncrThatBypassedThePrimaryIsNotCopied*",
    "a record chooses any server":
        "tests/e2e/left_out_test.py::test_no_record_makes_it_reach_that_server",
    "a proxy starts on a list that no other has": THEIR_LIST,
    "a proxy takes those that have the old list for gone": THEIR_LIST,
    "a proxy that is left out forgets its writes to an unlisted shard": UNLISTED_WRITES,
    "a server that has been unlisted is owed nothing": UNLISTED_WRITES,
    "a shard that missed its sweep serves what was left on it":
        RESIZE_FAULTS + "test_a_shard_that_misses_a_migration_is_swept_before_it_serves[None]",
    "a migration ends before its guards do":
        RESIZE_FAULTS + "test_the_guards_of_a_proxy_that_dies_as_it_copies_are_never_read",
    "a change is called off as another proxy hands over":
        RESIZE_FAULTS + "test_a_change_is_not_called_off_as_its_copy_ends",
    "keys that one proxy must copy again hold no other up":
        RESIZE_FAULTS + "test_a_key_that_one_proxy_has_yet_to_copy_again_holds_up_the_others",
    "an outage is taken for the other proxies' end":
        LISTS_IN_USE + "test_an_outage_is_not_taken_for_their_end",
    "a direct flush goes unnoticed":
        "tests/e2e/restarts_test.py::test_a_replica_that_is_flushed_directly_is_refilled",
    "a proxy that was off starts on the old list":
        "tests/e2e/late_proxies_test.py::test_a_proxy_that_was_off_serves_nothing_by_the_old_list",
    "a dead server's successor keeps what a later proxy overwrote":
        "tests/e2e/resizes_test.py::test_a_dead_servers_successor_keeps_nothing_that_a_later_proxy_"
        "overwrote",
    "an add wins on a new home while the old one is out":
        RESIZE_FAULTS + "test_no_held_lock_is_won_while_its_old_server_is_out",
    "a write that a copy has undone stays undone":
        "ReplicaRouteTest.AnIncrThatACopyHas*",
    "a write that a copy has undone costs a later set its key":
        "tests/e2e/replica_writes_test.py::test_an_incr_that_a_replay_undoes_spares_a_later_set",
    "a write does not try a replica that refuses connections":
        "tests/e2e/readmission_test.py::test_counters_stay_exact_though_one_proxy_saw_no_restart",
    "a replica that stands by gets its deletes late":
        "tests/e2e/readmission_test.py::test_a_replica_that_is_held_off_still_gets_its_deletes",
    "the next process forgets the marks of late writes":
        "tests/e2e/late_writes_test.py::test_the_next_process_deletes_a_copy_and_nothing_else",
    "a copy to the primary overtakes a write that bypasses it":
        "tests/e2e/bypass_test.py::test_a_returning_primary_overwrites_no_write_on_its_way",
    "an incr builds on a value that another proxy has replaced": MISSED_WRITE + "[set incr]",
    "an incr builds on a value that another proxy has deleted": MISSED_WRITE + "[delete incr]",
    "a copy to the primary does not settle the count of bypasses": "BypassedTest.ACopyTo*",
    "an incr that finds the primary caught up does not settle the count":
        "OutdatedPrimaryTest.ASetOnThePrimary*",
    "a refill that finds the primary caught up does not settle the count":
        "BypassedTest.ANewerValue*",
    "a refill trusts a source that has just lost its keys":
        "tests/e2e/restarts_test.py::"
        "test_a_refill_does_not_trust_a_source_that_has_just_lost_its_keys",
    "a replica that gets only deletes counts as a primary that is out":
        "tests/e2e/resizes_test.py::"
        "test_a_replace_reaches_every_old_replica_while_a_new_one_gets_only_deletes",
    "a proxy takes keys that come back to its list for keys that never left":
        "tests/e2e/disagreements_test.py::"
        "test_a_proxy_that_thaws_as_keys_come_back_to_its_list_joins_in",
    "a fill by key passes a delete":
        LEASE_SCOPE + "test_a_void_lease_outlives_the_eviction_of_its_counts",
    "a void lasts though every fill is in":
        LEASE_SCOPE + "test_a_key_is_cached_again_as_soon_as_the_outdated_fills_are_in",
    "each fill that is dropped makes way for a lease":
        LEASE_SCOPE + "test_no_new_lease_is_granted_until_the_outdated_fills_are_in",
    "a sweep takes what the witnesses know":
        LEASE_SCOPE + "test_a_void_lease_outlives_the_replacement_of_a_dead_server[2]",
    "a failed get is no miss to the witnesses":
        LEASE_SCOPE + "test_the_fill_after_a_failed_get_does_not_pass_a_delete",
    "keys move under a lease by key":
        LEASE_SCOPE + "test_keys_do_not_move_while_a_lease_from_before_is_good",
    "a proxy serves as soon as it thaws": THAW + "[False-servers]",
    "a proxy that thaws keeps its phase": THAW + "[True-replicas]",
    "a proxy that thaws ignores an old record":
        ABSENT_PROXIES + "test_it_follows_proxies_that_have_stopped_since",
    "a partition is no absence":
        ABSENT_PROXIES + "test_its_first_answers_after_a_partition_go_by_their_list",
    "a replica's new name counts at once": RENAMING + "[1]",
    "the replica that stays takes its new rank at once": RENAMING + "[2]",
    "a lost incr gives out its number": "OutdatedPrimaryTest.ItsResult*",
    "a swap that loses to a bypass counts as done": "OutdatedPrimaryTest.ASwapThatLoses*",
    "a replica that has just missed a delete stands in":
        "tests/e2e/bypass_test.py::test_no_write_builds_on_a_follower_that_is_owed_a_delete",
    "a refill that has just ended is made again":
        "tests/e2e/restarts_test.py::test_a_refill_that_has_just_ended_elsewhere_is_not_repeated",
    "a refill that has lost its source counts as done":
        "tests/e2e/restarts_test.py::test_a_refill_whose_source_fails_as_it_begins_is_not_taken_"
        "for_done",
    "a server that hangs as it leaves is taken for dead":
        RESIZE_FAULTS + "test_a_server_that_hangs_for_a_moment_as_it_leaves_keeps_its_keys",
    "a proxy that starts midway begins the announcement anew":
        "tests/e2e/late_proxies_test.py::test_a_proxy_that_starts_during_the_announcement_does_not_"
        "begin_it_anew",
    "a proxy that cannot join writes the keys that move":
        "tests/e2e/left_out_test.py::test_it_grants_no_lock_that_is_held_and_costs_none",
    "a proxy that cannot join forgets the writes that it refuses": REFUSED_WRITES,
    "a proxy that cannot join deletes before the hand-over": REFUSED_WRITES,
    "a proxy that cannot join begins a change of its own":
        "tests/e2e/left_out_test.py::test_it_joins_once_it_is_told_of_that_server",
    "a miss on a new home counts when the old one has failed": OLD_HOME_FREEZES,
    "a read misses on a new home while the old one is out": OLD_HOME_FREEZES,
    "keys are handed over to a shard that hangs":
        RESIZE_FAULTS + "test_a_shard_that_is_to_gain_keys_is_waited_for_while_it_hangs",
    "a key that its new shard has lost is not copied again":
        RESIZE_FAULTS + "test_a_key_whose_write_its_new_shard_has_missed_is_copied_again",
    "a replica drains before another has every key":
        RESIZE_FAULTS + "test_a_replica_drains_only_when_another_has_been_refilled",
    "a replica that has decided a set still counts as silent": "PausedReplicasTest.TheOneThat*",
    "an add wins beside one that bypassed the primary": "ReplicaRouteTest.AnAddYields*",
    "a copy goes over a guard that came after its source was read":
        "ReplicaRouteTest.NothingIsCopiedOverAGuard*",
    "a proxy that lags keeps the old primary": "SwitchoverRouteTest.AProxyThatLags*",
    "a later read keeps an older value than one that is fetched again": "PipelineTest.ALaterRead*",
    "a flooded connection recalls reads that a write has followed": "PipelineTest.AReadThat*",
    "a read is fetched again after the write that followed it": "PipelineTest.AReplyOver*",
}


def planted_sources():
    sources = {}
    for name, (path, right, wrong) in BUGS.items():
        source = sources.get(path) or "#include <cstdlib>\n" + (ROOT / "proxy" / path).read_text()
        if source.count(right) != 1:
            sys.exit(f"proxy/{path} has no place for the bug that {name}")
        switch = f'[] {{ static const bool on = getenv("{name}"); return on; }}()'
        sources[path] = source.replace(right, wrong.replace("BUG", switch))
    return sources


def check_tests_exist():
    for test in SCRIPTED.values():
        path, _, name = test.partition("[")[0].partition("::")
        if name and f"def {name}(" not in (ROOT / path).read_text():
            sys.exit(f"{path} has no {name}")


def run(copy, program, bug, *flags):
    return subprocess.run([copy / "bazel-bin/tests" / program, *flags], env={bug: "1"},
                          stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True).stdout


def failing_seed(copy, name):
    seed, end = 1, 30_000
    while True:
        output = run(copy, "simulation/simulate", name, f"--seed={seed}", f"--seeds={end - seed}")
        # A crash would say nothing of the checker, nor would a seed that fails with no bug.
        found = re.match(r"seed (\d+) .*", output)
        if not found:
            return None
        if run(copy, "simulation/simulate", "none", f"--seed={found[1]}").endswith(" 0 failures\n"):
            return found[0]
        seed = int(found[1]) + 1


def run_pytest(copy, bug, test):
    return subprocess.run(["/usr/bin/python3", "-m", "pytest", "-q", test], cwd=copy,
                          env={**os.environ, bug: "1"}, stdout=subprocess.DEVNULL).returncode


def failing_test(copy, name):
    if "::" in SCRIPTED[name]:
        verdicts = [run_pytest(copy, bug, SCRIPTED[name]) for bug in ("none", name)]
        return SCRIPTED[name] if verdicts == [0, 1] else None
    right, wrong = (run(copy, "routes/routes", bug, f"--gtest_filter={SCRIPTED[name]}")
                    for bug in ("none", name))
    return SCRIPTED[name] if "PASSED  ] 1 test" in right and ": Failure" in wrong else None


def is_caught(copy, name):
    catcher = (failing_test if name in SCRIPTED else failing_seed)(copy, name)
    print(f"caught: {name}\n  {catcher}" if catcher else f"MISSED: {name}", flush=True)
    return bool(catcher)


def main():
    sources = planted_sources()
    check_tests_exist()
    if "--check" in sys.argv:
        return
    with tempfile.TemporaryDirectory() as folder:
        copy = Path(shutil.copytree(ROOT, f"{folder}/carpool",
                                    ignore=shutil.ignore_patterns("bazel-*", ".git")))
        for path, source in sources.items():
            (copy / "proxy" / path).write_text(source)
        try:
            subprocess.run(["bazel", "build", "-c", "opt", "//tests/simulation:simulate",
                            "//tests/routes", "//proxy:carpool"], cwd=copy, check=True)
            with ThreadPoolExecutor(os.cpu_count()) as pool:
                caught = list(pool.map(lambda name: is_caught(copy, name), sys.argv[1:] or BUGS))
        finally:
            subprocess.run(["bazel", "clean", "--expunge"], cwd=copy, stderr=subprocess.DEVNULL)
    sys.exit(0 if all(caught) else 1)


if __name__ == "__main__":
    main()
