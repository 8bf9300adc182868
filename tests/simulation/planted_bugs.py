#!/usr/bin/python3
"""Plants one bug at a time in a copy of the source, and demands that the simulation catch it."""

import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

# The file, the right code and the wrong code.
BUGS = {
    "a get joins one that is in flight": (
        "proxy/upstream/link.cc", "  if (waiting_.Add(operation))",
        "  for (auto* sent = const_cast<Rider*>(exchange_.front()); sent; sent = sent->next) {\n"
        "    if (sent->request.command != Command::kGet || sent->hash != operation.hash ||\n"
        "        operation.request.command != Command::kGet) continue;\n"
        "    operation.twin = std::exchange(sent->twin, &operation);\n"
        "    return;\n"
        "  }\n  if (waiting_.Add(operation))"),
    "gets merge across a write": (
        "batching/coalescer.cc", "if (open_front_ != nullptr) Occupy(FindSeat(rider), rider);", ""),
    "a server is readmitted before the replay": (
        "proxy/control/warden.cc", "  stage_ = Stage::kBacklog;\n", "  Recover();\n"),
    "an ms is sent before the server has told its version": (
        "proxy/upstream/link.cc", "if (version_.state() == kPassed ||", "if (true ||"),
    "a server that refuses its flush returns with its data": (
        "proxy/control/warden.cc", "survey_.HasNothingFrom(unrecorded_at_)", "true"),
    "an incr is retried": (
        "proxy/routes/shard_route.cc", "  // If only the client waits",
        "  if (operation.request.command == Command::kIncr) {\n"
        "    operation.Then(*this);\n"
        "    return const_cast<Upstream&>(Home(operation).upstream()).Send(operation);\n"
        "  }\n  // If only the client waits"),
    "a write on an abandoned connection is not in doubt": (
        "proxy/upstream/link.cc", "attempt.doubt = doubt;", "attempt.doubt = doubt * 0;"),
    "racing copies are not repaired": (
        "proxy/routes/replicated_write.cc", "if (!in_line) co_await Repair();", ""),
    "a fill ignores its token": (
        "proxy/routes/lease_route.cc", "    request.meta.Add('C');\n", ""),
    "a warm-up copies unconditionally": (
        "proxy/routes/warm_route.cc", "    request.command = Command::kMetaSet;",
        "    request = MetaRequest(Command::kMetaSet, request.key);"),
    "a command does not wait for its connection's earlier one": (
        "proxy/client/key_order.cc", "earlier.origin.in_wire_order &&", ""),
    "a read is fetched again after the write that followed it": (
        "proxy/client/pipeline.cc", "!operation.ticket.pinned &&", ""),
    "a later read keeps an older value than one that is fetched again": (
        "proxy/client/key_order.cc", "later->ticket.overtakes = true;", ""),
    "a write takes another class of connection than the command that it follows": (
        "proxy/client/key_order.cc", "operation.origin.traffic = earlier->origin.traffic;", ""),
    "a flooded connection recalls reads that a write has followed": (
        "proxy/client/key_order.cc", "earlier->origin.may_recall = false;", ""),
}


def simulate(copy):
    subprocess.run(["bazel", "build", "-c", "opt", "//tests/simulation:simulate"], cwd=copy,
                   check=True, stderr=subprocess.DEVNULL)
    return subprocess.run([copy / "bazel-bin/tests/simulation/simulate", "--seeds=3000"],
                          stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True)


def plant(copy, name):
    """Returns whether the bug was caught."""
    path, right, wrong = BUGS[name]
    source = (copy / path).read_text()
    assert source.count(right) == 1, f"{path} has changed"
    (copy / path).write_text(source.replace(right, wrong))
    result = simulate(copy)
    (copy / path).write_text(source)
    # A crash would say nothing of the checker.
    caught = result.stdout.startswith("seed ")
    print(f"{'caught' if caught else 'MISSED'}: {name}")
    print(f"  {result.stdout.splitlines()[0]}", flush=True)
    return caught


def main():
    with tempfile.TemporaryDirectory() as folder:
        copy = Path(shutil.copytree(Path(__file__).parents[2], f"{folder}/carpool",
                                    ignore=shutil.ignore_patterns("bazel-*", ".git")))
        try:
            assert simulate(copy).returncode == 0, "it fails with no bug planted"
            caught = [plant(copy, name) for name in BUGS]
        finally:
            subprocess.run(["bazel", "clean", "--expunge"], cwd=copy, stderr=subprocess.DEVNULL)
    sys.exit(0 if all(caught) else 1)


if __name__ == "__main__":
    main()
