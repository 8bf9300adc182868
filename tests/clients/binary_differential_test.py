"""A plain memcached that is given the same frames is the oracle."""

from collections import defaultdict

import pytest

from tests.clients.binary import BinaryClient, Op, Status, count, frame, store, timed
from tests.clients.random_frames import Frames

POOLS = {
    "sharded": lambda a, b, c: {"main": {"servers": [a, b, c], "connections": 2}},
    # The refill at the start would be a second client.
    "replicated": lambda a, b, c: {"main": {"replicas": [a, b, c], "refill": False}},
    "cache-aside": lambda a, b, c: {"main": {"replicas": [a, b, c], "writes": "cache_aside"}},
    "gutter": lambda a, b, c: {"main": {"servers": [a, b], "gutter": "g"}, "g": {"servers": c}},
    "warming": lambda a, b, c: {"main": {"servers": [a, b], "warm_from": "w"}, "w": {"servers": c}},
}
COUNTERS = """cmd_get cmd_set cmd_touch cmd_flush get_hits get_misses touch_hits touch_misses
    delete_hits delete_misses incr_misses decr_misses cas_hits cas_misses cas_badval""".split()


def compare_streams(oracle, client, frames):
    # For each key, the cas values that the oracle gave, and those that carpool gave in their place.
    tokens = defaultdict(dict)
    for _ in range(100):
        stream = frames.stream(frames.choice([1, 5, 40]))
        theirs, ours = b"", b""
        for opaque, (key, request) in enumerate(stream):
            recent = list(tokens[key].items())[-2:]
            cas = frames.choice(recent) if recent and frames.random() < 0.3 else (0, 0)
            theirs += request(cas=cas[0], opaque=opaque)
            ours += request(cas=cas[1], opaque=opaque)
        cut = frames.randrange(len(ours))
        client.send(ours[:cut])
        expected, replies = oracle.talk(theirs), client.talk(ours[cut:])
        for wanted, reply in zip(expected, replies):
            key, request = stream[wanted.opaque]
            assert reply._replace(cas=reply.cas > 0) == wanted._replace(cas=wanted.cas > 0), request
            if wanted.cas:
                assert tokens[key].setdefault(wanted.cas, reply.cas) == reply.cas, request
        assert len(replies) == len(expected)


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("kind", POOLS)
def test_random_streams_draw_the_same_replies_and_counts(lab, kind, seed):
    server, proxy = lab.memcached(), lab.configured(POOLS[kind](*lab.memcacheds(3)))
    compare_streams(BinaryClient(lab, server), BinaryClient(lab, proxy), Frames(f"{kind}{seed}"))
    expected, counted = server.stats(), proxy.stats()
    assert {name: counted[name] for name in COUNTERS} == {name: expected[name] for name in COUNTERS}


@pytest.mark.parametrize("kind", ["sharded", "replicated"])
def test_a_lone_client_sees_nothing_of_its_leases(lab, kind):
    proxy = lab.configured(POOLS[kind](*lab.memcacheds(3)),
                           routes=[{"pool": "main", "leases": True, "lease_ttl": "600s"}])
    compare_streams(BinaryClient(lab, lab.memcached()), BinaryClient(lab, proxy), Frames(kind))
    assert proxy.stats()["lease_fills"] > 0


def test_one_server_behind_it_gives_the_same_cas_values_and_counts(lab):
    server, proxy = lab.memcached(), lab.sharded([lab.memcached()])
    requests = [
        store(Op.SET, b"n", b"10"), frame(Op.GETK, b"n"), count(Op.INCR, b"n", 2**64 - 1),
        count(Op.DECR, b"n", 20), count(Op.INCR, b"n", cas=1), count(Op.INCR, b"n", cas=3),
        timed(Op.TOUCH, b"n", 100), frame(Op.FLUSH), frame(Op.GET, b"n"), frame(Op.FLUSHQ),
        store(Op.SETQ, b"n", b"x"), timed(Op.FLUSH, b"", 1000), frame(Op.DELETE, b"n")]
    assert BinaryClient(lab, proxy).talk(*requests) == BinaryClient(lab, server).talk(*requests)
    for name in [*COUNTERS, "incr_hits", "decr_hits"]:
        assert proxy.stats()[name] == server.stats()[name], name


LAST_FRAMES = [
    frame(Op.QUIT), frame(Op.QUITQ), b"get k\r\n" * 4, b"\x81" + frame(Op.NOOP)[1:],
    frame(Op.GET), frame(Op.GETQ), frame(Op.GET, b"k" * 251), frame(Op.GET, b"k", b"value"),
    frame(Op.GET, b"key", body_bytes=2), frame(0xee, b"k" * 251), timed(Op.GET, b"k", 0),
    frame(Op.SET, b"k", b"v"), store(Op.SETQ, b"", b"v"), store(Op.APPEND, b"k", b"v"),
    store(Op.SET, b"k", b"", body_bytes=8), timed(Op.DELETE, b"k", 0), frame(Op.INCR, b"k"),
    frame(Op.TOUCH, b"k"), frame(Op.GATK, b"k"), frame(Op.FLUSH, b"k"), frame(Op.NOOP, b"k"),
    frame(Op.FLUSH, extras=b"12"), frame(Op.VERSION, value=b"v"), frame(Op.QUIT, b"k"),
    timed(Op.STAT, b"", 0), frame(Op.GET, b"k", body_bytes=2**32 - 1),
]


def test_the_connection_closes_where_memcacheds_does_with_the_same_last_words(lab):
    server, proxy = lab.memcached(), lab.sharded([lab.memcached()])
    for last in LAST_FRAMES:
        heard = []
        for client in BinaryClient(lab, server), BinaryClient(lab, proxy):
            assert client.get(b"k").status == Status.NOT_FOUND
            client.send(last + store(Op.SET, b"k", b"too late"))
            heard.append(client.connection.rest())
        assert heard[1] == heard[0], last


@pytest.mark.parametrize("key", [b"k", b"a key", b" " * 250])
def test_values_over_the_limit_are_refused_as_memcached_refuses_them(lab, key):
    oracle = BinaryClient(lab, lab.memcached())
    client = BinaryClient(lab, lab.configured({"main": {"servers": [lab.memcached()]}},
                                              max_value_bytes="1m"))
    large, get = b"x" * (2**20 + 1), frame(Op.GET, key)
    requests = [store(Op.SET, key, b"old"), store(Op.REPLACE, key, large), get,
                frame(Op.APPENDQ, key, large), get, store(Op.SETQ, key, large), get,
                # This one is the server's to refuse.
                store(Op.SET, key, large[1:])]
    replies = client.talk(*requests)
    assert replies == oracle.talk(*requests)
    assert [reply.status for reply in replies].count(Status.TOO_LARGE) == 4


def test_a_flush_that_is_not_allowed_is_refused_as_memcached_refuses_it(lab):
    requests = [store(Op.SET, b"k", b"v"), frame(Op.FLUSH), frame(Op.FLUSHQ), frame(Op.GET, b"k")]
    expected = BinaryClient(lab, lab.memcached("-F")).talk(*requests)
    assert expected[1].status == Status.REFUSED
    for proxy in (lab.configured({"main": {"servers": [lab.memcached()]}}, allow_flush=False),
                  lab.sharded([lab.memcached("-F")])):
        assert BinaryClient(lab, proxy).talk(*requests) == expected
