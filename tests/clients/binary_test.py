"""What binary clients get from a proxy, where no single memcached could be the oracle."""

import base64

import pytest

from tests.clients.binary import BinaryClient, Op, Status, count, frame, store, timed
from tests.harness.lab import SANITIZED
from tools.lab.wire import wait_for


def statuses(replies):
    return [reply.status for reply in replies]


@pytest.mark.parametrize("pool", ["servers", "replicas"])
def test_gets_share_one_request_with_those_of_text_clients(lab, pool):
    relay = lab.relay(lab.memcached())
    proxy = lab.configured({"main": {pool: [relay], "window": 4}}, threads=1)
    text, loud, quiet = lab.client(proxy), BinaryClient(lab, proxy), BinaryClient(lab, proxy)
    text.set_many({"a": "1", "b": "2", "c": "3", "w": "held"})
    hold = relay.hold_reply(b"held")
    lab.client(proxy).send("get w x y z\r\n")
    hold.await_catch()
    text.send("get a b\r\n")
    loud.send(frame(Op.GET, b"a"))
    quiet.send(frame(Op.GETKQ, b"b") + frame(Op.GETKQ, b"c") + frame(Op.GETKQ, b"d"))
    wait_for(lambda: proxy.stats()["curr_requests"] >= 10, "the gets to wait")
    hold.release()

    assert text.values() == {"a": b"1", "b": b"2"}
    assert loud.reply().value == b"1"
    assert [(reply.key, reply.value) for reply in quiet.talk()] == [(b"b", b"2"), (b"c", b"3")]
    [merged] = [piece for piece in relay.requests if piece.startswith(b"gets ")]
    assert sorted(merged.split()[1:]) == [b"a", b"b", b"c", b"d"]


def test_a_cas_value_is_good_in_both_protocols_and_through_another_proxy(lab):
    servers = lab.memcacheds(3)
    binary, text = BinaryClient(lab, lab.replicated(servers)), lab.client(lab.replicated(servers))
    for key in (f"k{i}" for i in range(20)):
        first = binary.set(key.encode(), b"1").cas
        assert text.cas(key, b"2", first) == b"STORED"
        assert binary.set(key.encode(), b"lost", cas=first).status == Status.EXISTS
        assert binary.set(key.encode(), b"3", cas=text.gets(key)[1]).status == Status.OK
    for server in servers:
        assert lab.client(server).get("k7") == b"3"


def test_keys_that_text_cannot_spell_reach_the_server_only_encoded(lab):
    server = lab.memcached()
    relay = lab.relay(server)
    client = BinaryClient(lab, lab.sharded([relay]))
    for key in b"raw key", b"raw\r\nflush_all", b"raw\0", b"raw\r", b"raw" + b" " * 247:
        replies = client.talk(
            store(Op.SET, key, b"1"), count(Op.INCR, key), frame(Op.APPEND, key, b"0"),
            timed(Op.TOUCH, key, 0), timed(Op.GAT, key, 0), frame(Op.GETK, key),
            frame(Op.DELETE, key), store(Op.ADD, key, b"kept"))
        assert statuses(replies) == [Status.OK] * 8
        assert (replies[5].key, replies[5].value) == (key, b"20")
        if len(key) <= 186:
            assert BinaryClient(lab, server).get(key).value == b"kept"
    sent = b"".join(relay.requests)
    assert base64.b64encode(b"raw key") in sent and b" raw" not in sent


def test_an_aliased_key_is_routed_by_its_prefix(lab):
    main, hot = lab.memcacheds(2)
    proxy = lab.configured({"main": {"servers": main}, "hot": {"servers": hot}},
                           routes=[{"prefix": "hot:", "pool": "hot"}, {"pool": "main"}])
    assert BinaryClient(lab, proxy).set(b"hot:" + b" " * 240, b"v").status == Status.OK
    assert (main.stats()["curr_items"], hot.stats()["curr_items"]) == (0, 1)


def test_stat_and_version_say_what_the_text_commands_say(lab):
    proxy = lab.sharded([lab.memcached()])
    client, text = BinaryClient(lab, proxy), lab.client(proxy)
    assert b"VERSION " + client.ask(frame(Op.VERSION)).value == text.ask("version")
    *stats, end = client.talk(frame(Op.STAT, b"settings", opaque=7))
    lines = b"".join(b"STAT %s %s\r\n" % (stat.key, stat.value) for stat in stats)
    assert lines + b"END\r\n" == text.talk("stats settings\r\n")
    assert end == (Op.STAT, Status.OK, 7, 0, b"", b"", b"")
    assert client.talk(frame(Op.STAT, b"reset", opaque=7)) == [end]
    general = {stat.key: stat.value for stat in client.talk(frame(Op.GETQ, b"k"), frame(Op.STAT))}
    assert general[b"get_misses"] == b"1"


def test_the_first_byte_alone_decides_the_protocol(lab):
    proxy = lab.sharded([lab.memcached()])
    binary, text = BinaryClient(lab, proxy), lab.client(proxy)
    binary.send(frame(Op.NOOP)[:1])
    # The request for the statistics has an even length.
    wait_for(lambda: proxy.stats()["bytes_read"] % 2 == 1, "the first byte to be read")
    assert binary.ask(frame(Op.NOOP)[1:]).status == Status.OK
    assert text.ask("mn") == b"MN"
    assert text.ask(frame(Op.NOOP)) == b"ERROR"


def test_an_endless_value_is_refused_at_once_and_not_kept(lab):
    proxy = lab.sharded([lab.memcached()])
    client = BinaryClient(lab, proxy)
    assert client.ask(store(Op.SET, b"k", b"", body_bytes=2**32 - 1)).status == Status.TOO_LARGE
    before = proxy.resident_bytes()
    for _ in range(100):
        client.send(bytes(2**20))
    # The sanitizers hold back what has been freed.
    assert SANITIZED or proxy.resident_bytes() < before + 40 * 2**20
    assert BinaryClient(lab, proxy).get(b"k").status == Status.NOT_FOUND


def test_a_value_that_is_cut_short_is_not_stored(lab):
    proxy = lab.sharded([lab.memcached()])
    client, other = BinaryClient(lab, proxy), lab.client(proxy)
    client.send(store(Op.SETQ, b"whole", b"v") + store(Op.SET, b"cut", b"value")[:-1])
    client.connection.close()
    wait_for(lambda: other.get("whole"), "the whole value")
    wait_for(lambda: proxy.stats()["curr_requests"] <= 1, "the other to be dropped")
    assert other.get("cut") is None


def test_a_stored_value_over_the_limit_is_an_error(lab):
    server = lab.memcached()
    lab.client(server).set("k", b"x" * 5000)
    client = BinaryClient(lab, lab.configured({"main": {"servers": server}}, max_value_bytes="4k"))
    assert client.get(b"k").status == Status.TOO_LARGE


def half_dead(lab, **settings):
    """A client, a key whose server lives, and one whose server is dead."""
    servers = lab.memcacheds(2)
    proxy = lab.configured({"main": {"servers": servers}}, **settings)
    live, dead = (lab.keys_on(proxy, server)[0].encode() for server in servers)
    servers[1].kill()
    return BinaryClient(lab, proxy), live, dead


def test_every_command_for_a_dead_server_draws_an_error(lab):
    client, live, dead = half_dead(lab)
    for request in (frame(Op.GET, dead), frame(Op.GETK, dead), frame(Op.GETQ, dead),
                    timed(Op.GAT, dead, 0), timed(Op.TOUCH, dead, 0), store(Op.SETQ, dead, b"v"),
                    count(Op.INCRQ, dead), frame(Op.DELETEQ, dead)):
        [reply] = client.talk(request)
        assert (reply.opcode, reply.status) == (request[1], Status.TEMPORARY_FAILURE)
    assert client.get(dead).value == b"server unavailable"
    assert client.get(live).value == b"old"


def test_a_run_of_quiet_gets_fails_only_if_no_server_answers(lab):
    client, live, dead = half_dead(lab)
    replies = client.talk(frame(Op.GETKQ, dead), frame(Op.GETKQ, live), frame(Op.GETKQ, dead))
    assert [(reply.key, reply.value) for reply in replies] == [(live, b"old")]
    [reply] = client.talk(frame(Op.GETKQ, dead, opaque=1), frame(Op.GETKQ, dead, opaque=2))
    assert (reply.status, reply.opaque) == (Status.TEMPORARY_FAILURE, 1)
    assert client.talk() == []


def test_errors_as_misses_hides_failed_gets_only(lab):
    client, _, dead = half_dead(lab, errors_as_misses=True)
    replies = client.talk(frame(Op.GETQ, dead), frame(Op.GET, dead), timed(Op.GAT, dead, 0),
                          store(Op.SET, dead, b"v"))
    assert statuses(replies) == [Status.NOT_FOUND, Status.NOT_FOUND, Status.TEMPORARY_FAILURE]


def test_a_silent_server_draws_an_error_in_time(lab):
    server = lab.memcached()
    client = BinaryClient(lab, lab.configured({"main": {"servers": server, "timeout": "100ms"}}))
    server.freeze()
    assert client.get(b"k").status == Status.TEMPORARY_FAILURE
