"""Deletes, with the watcher's lines from a relay, and from a memcached that writes them itself."""

import pytest

from tests.replicator.fleet import NEW_MEMCACHED, await_silence, numbered
from tests.replicator.relays import WatchRelay
from tools.lab.wire import wait_for


def behind_relays(fleet, count):
    nodes = fleet.nodes(count, binary="memcached")
    for node in nodes:
        node.relay = fleet.lab.own(WatchRelay(node.address))
        node.self_address = node.relay.address
    return nodes


def delete(node, key):
    assert node.client.ask(f"delete {key}") == b"DELETED"
    if hasattr(node, "relay"):
        node.relay.log_deletion(key)


@pytest.fixture(params=["relay", "real"] if NEW_MEMCACHED else ["relay"])
def nodes(request, fleet):
    if request.param == "real":
        return fleet.nodes(3, binary=NEW_MEMCACHED)
    return behind_relays(fleet, 3)


@pytest.mark.parametrize("flags", [[], ["--mark_bit=0"]], ids=["versions", "marks"])
def test_a_delete_reaches_every_node_and_is_not_the_end_of_the_key(fleet, nodes, flags):
    a, b, c = fleet.start(nodes, *flags)
    a.sidecar.await_log("lets it see stores and deletes")
    a.client.set("k", b"first")
    for node in nodes:
        node.await_values({"k": b"first"})
    delete(b, "k")
    for node in nodes:
        node.await_values({"k": None})
    await_silence(nodes)
    c.client.set("k", b"second")
    for node in nodes:
        node.await_values({"k": b"second"})


@pytest.mark.parametrize("flags", [[], ["--mark_bit=0"]], ids=["versions", "marks"])
def test_a_delete_is_copied_though_its_line_overtakes_that_of_the_store(fleet, flags):
    a, b = fleet.start(behind_relays(fleet, 2), *flags)
    a.client.set("k", b"old")
    b.await_values({"k": b"old"})
    await_silence([a, b])
    b.relay.hold()
    b.client.set("k", b"new")
    wait_for(lambda: b.relay.holds(b"key=k "), "the line of the store")
    delete(b, "k")
    b.relay.put_last(b"key=k status=stored")
    b.relay.release()
    a.await_values({"k": None})


def test_a_late_copy_does_not_undo_a_delete(fleet, nodes):
    a, b, c = nodes
    network = fleet.wire_up(nodes)
    fleet.start(nodes)
    late = network[a, c][1].hold_request(b"doomed")
    a.client.set("k", b"doomed")
    late.await_catch()
    b.await_values({"k": b"doomed"})
    delete(b, "k")
    a.await_values({"k": None})
    c.await_metric("copied_total", 1)
    late.release()
    a.await_metric("lag_seconds_count", 2)
    assert c.client.get("k") is None


def test_a_delete_outlasts_a_partition_and_a_full_queue(fleet, nodes):
    a, b, c = nodes
    network = fleet.wire_up(nodes)
    fleet.start(nodes, "--max_queued_keys=10")
    a.client.set("k", b"v")
    c.await_values({"k": b"v"})
    _, link = network[a, c]
    link.cut()
    delete(a, "k")
    others = numbered("other", 100)
    a.client.set_many(others)
    a.sidecar.await_log("too many keys are queued for 127.0.1.3")
    link.mend()
    c.await_values(others | {"k": None})


@pytest.mark.parametrize("result", [b"newer", None], ids=["set", "delete"])
def test_a_copy_waits_for_the_line_of_a_newer_local_change(fleet, result):
    nodes = a, b = behind_relays(fleet, 2)
    _, link = fleet.wire_up(nodes)[a, b]
    fleet.start(nodes)
    a.client.set("k", b"first")
    b.await_values({"k": b"first"})
    late = link.hold_request(b"older")
    a.client.set("k", b"older")
    late.await_catch()
    await_silence(nodes)

    b.relay.hold()
    if result:
        b.client.set("k", result)
    else:
        delete(b, "k")
    late.release()
    wait_for(lambda: b.relay.holds(b"key=carpool-replicator"), "B to ask its watcher")
    b.relay.release()
    for node in nodes:
        node.await_values({"k": result})
    assert b.metric("copied_total") == 1


def test_it_says_so_when_it_cannot_see_deletes(fleet):
    a, b = fleet.start(fleet.nodes(2, binary="memcached"))
    a.sidecar.await_log("memcached 1.6.18 lets it see stores, but not deletes")
    a.client.set("k", b"v")
    b.await_values({"k": b"v"})
    delete(a, "k")
    a.client.set("later", b"v")
    b.await_values({"later": b"v", "k": b"v"})
