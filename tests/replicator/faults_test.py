"""Restarts, partitions, slow peers and lost log lines."""

import os
import socket
import time
from pathlib import Path

import pytest

from tests.replicator.fleet import await_silence, numbered
from tools.lab.wire import wait_for


def relays_of(network, node):
    return [relay for pair, relays in network.items() if node in pair for relay in relays]


def test_a_memcached_that_restarts_is_filled_again(fleet):
    nodes = a, b, c = fleet.running(3)
    values = {}
    for node in nodes:
        own = numbered(f"from{node.number}-", 200)
        node.client.set_many(own)
        values |= own
    for node in nodes:
        node.await_values(values)

    c.memcached.kill()
    c.await_metric("memcached_up", 0)
    a.client.set("meanwhile", b"v")
    c.sidecar.freeze()
    c.restart_memcached()
    c.client.set("from1-0", b"written first")
    c.sidecar.thaw()
    for node in nodes:
        node.await_values(values | {"meanwhile": b"v", "from1-0": b"written first"})
    c.sidecar.await_log("bootstrap done", count=2)
    c.sidecar.await_log("lets it see")
    assert c.sidecar.log().count("lets it see") == 1
    await_silence(nodes)


@pytest.mark.parametrize("ending", ["stop", "kill"])
def test_a_replicator_that_restarts_makes_up_for_both_directions(fleet, ending):
    nodes = a, b, c = fleet.running(3)
    values = {"theirs": b"old", "ours": b"old", "same": b"old"}
    a.client.set_many(values)
    for node in nodes:
        node.await_values(values)
    a.await_metric(f'queue_keys{{peer="{c.address}"}}', 0)
    await_silence(nodes)

    getattr(c.sidecar, ending)()
    for node in a, b:
        node.await_metric(f'peer_up{{peer="{c.address}"}}', 0)
    a.client.set("theirs", b"new")
    c.client.set("ours", b"new")
    # Being read does not make a stale value new.
    assert c.client.get("theirs") == b"old"
    c.replicate()
    await_silence(nodes)
    for node in nodes:
        node.await_values({"theirs": b"new", "ours": b"new", "same": b"old"})


@pytest.mark.parametrize("flags", [[], ["--max_queued_keys=10", "--max_versions=1000"]],
                         ids=["queued", "forgotten"])
def test_a_partition_heals_and_the_later_write_wins(fleet, flags):
    nodes = a, b, c = fleet.nodes(3)
    network = fleet.wire_up(nodes)
    fleet.start(nodes, *flags)
    a.client.set_many(numbered("a", 1500, b"old"))
    c.await_values(numbered("a", 1500, b"old"))

    for relay in relays_of(network, c):
        relay.cut()
    a.client.set("won-by-c", b"first")
    c.client.set("won-by-a", b"first")
    b.await_values({"won-by-c": b"first"})
    # A forgotten version is known only to the checkpoint.
    await_silence(nodes)
    c.client.set("won-by-c", b"second")
    a.client.set("won-by-a", b"second")
    from_a, from_c = numbered("a", 1500, b"new"), numbered("c", 1500)
    a.client.set_many(from_a)
    c.client.set_many(from_c)
    b.await_values(from_a)
    assert c.client.get("a0") == b"old0"

    for relay in relays_of(network, c):
        relay.mend()
    for node in nodes:
        node.await_values(from_a | from_c | {"won-by-a": b"second", "won-by-c": b"second"})
    assert (a.metric("queue_overflows_total") > 0) == bool(flags)
    await_silence(nodes)


def test_a_link_that_falls_silent_is_made_again(fleet):
    nodes = a, b = fleet.nodes(2)
    _, link = fleet.wire_up(nodes)[a, b]
    fleet.start(nodes, "--timeout=2s")
    link.forget_connections()
    a.client.set("k", b"v")
    b.await_values({"k": b"v"})
    a.sidecar.await_log("is down")


def test_a_late_copy_does_not_replace_a_newer_value(fleet):
    nodes = a, b, c = fleet.nodes(3)
    network = fleet.wire_up(nodes)
    fleet.start(nodes)
    late = [network[a, node][1].hold_request(b"older") for node in (b, c)]
    a.client.set("k", b"older")
    for hold in late:
        hold.await_catch()
    b.client.set("k", b"newer")
    for node in nodes:
        node.await_values({"k": b"newer"})

    tokens = [node.client.gets("k") for node in (b, c)]
    for hold in late:
        hold.release()
    wait_for(lambda: a.metric("lag_seconds_count") == 2, "the late copies to be confirmed")
    assert [node.client.gets("k") for node in (b, c)] == tokens


def test_an_unseen_incr_does_not_outrank_a_later_set(fleet):
    nodes = a, b = fleet.running(2)
    a.client.set("counter", b"10")
    b.await_values({"counter": b"10"})
    await_silence(nodes)
    assert b.client.ask("incr counter 5") == b"15"
    a.client.set("counter", b"0")
    b.await_values({"counter": b"0"})


def test_a_frozen_peer_delays_no_other_and_gets_each_key_once(fleet):
    a, b, c = fleet.running(3)
    c.sidecar.freeze()
    for turn in range(100):
        values = numbered("k", 10, b"%d-" % turn + bytes(10_000))
        a.client.set_many(values)
        b.await_values(values)
    wait_for(lambda: a.metric(f'queue_age_seconds{{peer="{c.address}"}}') > 0, "a queue")
    # The keys, and the batches that were on their way.
    assert 10 <= a.metric(f'queue_keys{{peer="{c.address}"}}') <= 50
    c.sidecar.thaw()
    c.await_values(values)
    assert c.metric("copied_total") < 100


def test_lines_that_memcached_skips_are_made_up_for(fleet):
    nodes = a, b, c = fleet.start(fleet.nodes(3, "-o", "watcher_logbuf_size=8"))
    a.client.set("k", b"old")
    b.await_values({"k": b"old"})
    a.sidecar.freeze()
    filler = {"%" * 240: b""}
    while a.memcached.stats()["log_watcher_skipped"] == 0:
        for _ in range(100):
            a.client.set_many(filler)
    values = numbered("lost", 2000) | {"k": b"new"}
    a.client.set_many(values)
    a.sidecar.thaw()
    for node in nodes:
        node.await_values(values)
    assert a.metric("lost_lines_total") > 0
    a.sidecar.await_log("skipped lines")
    await_silence(nodes)


def test_lines_that_a_worker_drops_without_a_word_are_made_up_for(fleet):
    a, b = fleet.running(2, "--nudge=0s")
    values = {}

    def overrun():
        values.update(numbered("%" * 200, 3000, b"%f" % time.monotonic()))
        a.client.set_many(values)
        return a.memcached.stats()["log_worker_dropped"] > 0
    wait_for(overrun, "a burst that the log thread cannot follow")
    b.await_values(values)


def test_a_bootstrap_waits_for_a_busy_crawler_and_shows_progress(fleet, lab):
    a, b = fleet.nodes(2)
    values = numbered("k", 10000)
    a.client.set_many(values)
    assert a.client.ask("lru_crawler sleep 1000000") == b"OK"

    def occupy():
        crawl = lab.client(a.memcached)
        crawl.send("lru_crawler metadump all\r\n")
        return not crawl.read(1).startswith(b"B") and crawl
    crawl = wait_for(occupy, "the crawler")
    a.replicate()
    b.replicate()
    a.sidecar.await_log("which is busy")
    b.sidecar.await_log("bootstrap: ")
    assert a.client.ask("lru_crawler sleep 0") == b"OK"
    crawl.socket.shutdown(socket.SHUT_RDWR)
    b.sidecar.await_log("bootstrap done")
    b.await_values(values)


def test_a_bootstrap_goes_on_after_a_cut_and_yields_to_writes_made_meanwhile(fleet):
    nodes = a, b = fleet.nodes(2)
    _, link = fleet.wire_up(nodes)[a, b]
    values = numbered("k", 20000, b"old")
    a.client.set_many(values)
    hold = link.hold_request(b"old1")
    a.replicate()
    b.replicate()
    hold.await_catch()
    written = numbered("k", 300, b"new")
    b.client.set_many(written)
    link.forget_connections()
    link.drop_connections()
    hold.release()
    for node in nodes:
        node.await_values(values | written)


@pytest.mark.parametrize("folder", [".", "missing"])
def test_a_long_list_of_keys_waits_in_a_file_or_says_that_it_cannot(fleet, lab, folder):
    nodes = a, b = fleet.nodes(2)
    _, link = fleet.wire_up(nodes)[a, b]
    values = numbered("k" * 240, 24000)
    a.client.set_many(values)
    hold = link.hold_request(b"k" * 240)
    a.replicate(wrapper=["env", f"TMPDIR={lab.folder / folder}"])
    b.replicate()
    if folder == "missing":
        a.sidecar.await_log(f"no temporary file in {lab.folder / folder}: No such file")
        (lab.folder / folder).mkdir()
    else:
        files = Path(f"/proc/{a.sidecar.process.pid}/fd")
        wait_for(lambda: any(os.path.isfile(it) and "/carpool-" in os.readlink(it)
                             for it in files.iterdir()), "the file")
    hold.release()
    b.await_values(values)


def test_an_item_too_large_for_one_peer_is_reported_and_is_a_miss_only_there(fleet):
    small = fleet.node()
    a, b = fleet.node("-I", "4m"), fleet.node("-I", "4m")
    nodes = [small, a, b]
    fleet.publish(nodes)
    fleet.start(nodes)
    a.client.set("k", b"old")
    small.await_values({"k": b"old"})

    big = bytes(2 << 20)
    a.client.set("k", big)
    a.client.set("next", b"v")
    small.await_values({"k": None, "next": b"v"})
    a.sidecar.await_log(f"{small.address} cannot store 'k' of {len(big)} bytes: "
                        "SERVER_ERROR object too large")
    assert small.metric('skipped_total{reason="too_large"}') >= 1
    await_silence(nodes)
    assert a.client.get("k") == b.client.get("k") == big


def test_a_stop_hands_over_the_changes_made_before_it(fleet):
    a, b = fleet.running(2)
    a.sidecar.freeze()
    values = numbered("k", 100)
    a.client.set_many(values)
    a.sidecar.process.terminate()
    a.sidecar.thaw()
    assert a.sidecar.process.wait(30) == 0
    assert b.client.get_many(values) == values
