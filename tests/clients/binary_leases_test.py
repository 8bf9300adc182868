"""On a route with leases, a binary client fares as a plain text client does."""

import pytest

from tests.clients.binary import BinaryClient, Op, Status, count, frame, store, timed
from tools.lab.wire import wait_for


@pytest.fixture(params=["servers", "replicas"])
def proxy(lab, request):
    route = {"pool": "main", "leases": True, "lease_wait": "20s", "lease_ttl": "60s"}
    return lab.configured({"main": {request.param: lab.memcacheds(2)}}, routes=[route])


@pytest.mark.parametrize("key", [b"k", b"a key"])
def test_a_miss_takes_a_lease_and_the_next_set_fills_it(lab, proxy, key):
    holder, waiter = BinaryClient(lab, proxy), BinaryClient(lab, proxy)
    assert holder.get(key).status == Status.NOT_FOUND
    waiter.send(frame(Op.GETK, key))
    wait_for(lambda: proxy.stats()["lease_waits"] == 1, "the second client to wait")
    fill = holder.set(key, b"v")
    hit = waiter.reply()
    assert (fill.status, hit.key, hit.value, hit.cas) == (Status.OK, key, b"v", fill.cas)
    assert (proxy.stats()["lease_grants"], proxy.stats()["lease_fills"]) == (1, 1)
    assert waiter.set(key, b"w", cas=hit.cas).status == Status.OK


def test_a_delete_voids_the_fill(lab, proxy):
    holder, writer = BinaryClient(lab, proxy), BinaryClient(lab, proxy)
    assert holder.talk(frame(Op.GETQ, b"k")) == []
    assert writer.ask(frame(Op.DELETE, b"k")).status == Status.NOT_FOUND
    assert holder.set(b"k", b"stale").status == Status.NOT_STORED
    assert writer.get(b"k").status == Status.NOT_FOUND


def test_a_placeholder_looks_absent(lab, proxy):
    holder, other = BinaryClient(lab, proxy), BinaryClient(lab, proxy)
    cases = [(timed(Op.TOUCH, b"0", 0), Status.NOT_FOUND), (count(Op.INCR, b"1"), Status.NOT_FOUND),
             (count(Op.INCR, b"2", ttl=0), Status.OK), (store(Op.ADD, b"3", b"v"), Status.OK),
             (store(Op.REPLACE, b"4", b"v"), Status.NOT_FOUND),
             (frame(Op.APPEND, b"5", b"v"), Status.NOT_STORED)]
    for number, (request, status) in enumerate(cases):
        assert holder.get(b"%d" % number).status == Status.NOT_FOUND
        reply = other.ask(request)
        assert (reply.status, reply.cas > 0) == (status, status == Status.OK), request
    assert proxy.stats()["lease_grants"] == len(cases)


def test_a_client_that_quits_gives_its_lease_back_unheard(lab, proxy):
    holder, waiter = BinaryClient(lab, proxy), BinaryClient(lab, proxy)
    assert holder.get(b"k").status == Status.NOT_FOUND
    assert holder.ask(frame(Op.QUIT)).status == Status.OK
    assert holder.connection.rest() == b""
    assert waiter.get(b"k").status == Status.NOT_FOUND
    assert (proxy.stats()["lease_grants"], proxy.stats()["lease_waits"]) == (2, 0)
