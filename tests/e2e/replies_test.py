"""Each client gets its own replies, whole and in order, whatever others and the servers do."""

import base64
import queue

import pytest

from tests.harness.client import ServerError, store_line
from tests.harness.lab import TRAFFIC_CLASSES
from tools.lab.wire import wait_for


def test_noreply_hides_errors_too(lab):
    client = lab.client(lab.sharded(lab.memcacheds(2)))
    client.set("k", b"text")
    assert client.talk("incr k 1 noreply\r\ndelete k noreply\r\nget k\r\n") == b"END\r\n"


def test_a_noreply_write_to_a_dead_server_draws_nothing(lab):
    server = lab.memcached()
    client = lab.client(lab.sharded([server]))
    server.kill()
    reply = client.talk("set k 0 0 1 noreply\r\nv\r\nversion\r\n")
    assert reply.startswith(b"VERSION ") and reply.count(b"\n") == 1


def test_a_wide_get_answers_in_the_order_asked_with_repeats(lab):
    client = lab.client(lab.sharded(lab.memcacheds(3)))
    client.set_many({f"k{i}": i for i in range(0, 1000, 2)})
    asked = [i * 7 % 1000 for i in range(100_000)]
    client.send("get " + " ".join(f"k{i}" for i in asked) + "\r\n")
    assert [(words[1], value) for words, value in client.items()] == [
        (b"k%d" % i, b"%d" % i) for i in asked if i % 2 == 0]


def test_a_base64_key_lives_where_its_plain_form_does(lab):
    client = lab.client(lab.sharded(lab.memcacheds(3)))
    for i in range(30):
        client.set(f"k{i}", i)
        assert client.meta(b"mg %s b v" % base64.b64encode(b"k%d" % i))[2] == b"%d" % i
    assert client.ask("me k1").startswith(b"ME k1 exp=-1 ")


def assert_no_connection_was_replaced(proxy):
    stats = proxy.stats()
    assert stats["upstream_failures"] == 0 and stats["upstream_connects"] <= TRAFFIC_CLASSES


@pytest.mark.parametrize("limit", ["64m", "512k"], ids=["by the server", "by the proxy"])
def test_a_value_that_is_too_large_is_refused_and_harms_nothing_else(lab, limit):
    server = lab.memcached()
    proxy = lab.sharded([server], f"--max_value_bytes={limit}", "--threads=1")
    client = lab.client(proxy)
    client.set_many({"big": b"old", "small": b"v"})
    load = lab.start_load(proxy, "--workload=pipe", "--keys=100", "--duration=1s")
    while load.poll() is None:
        assert client.talk(store_line("set", "big", bytes(2 << 20)) + b"get big small\r\n") == (
            b"SERVER_ERROR object too large for cache\r\nVALUE small 0 1\r\nv\r\nEND\r\n")
    lab.finish_load(load)
    assert_no_connection_was_replaced(proxy)


def test_invalid_requests_never_reach_the_shared_connection(lab):
    proxy = lab.sharded([lab.memcached()], "--threads=1")
    vandal = lab.client(proxy)
    load = lab.start_load(proxy, "--workload=pipe", "--keys=100", "--duration=1s")
    while load.poll() is None:
        for request in [b"get a " + b"k" * 251, b"set a\0b 0 0 1\r\nx", b"set a 0 0 1\r\nxyz",
                        b"ms a 1" + b" k" * 17 + b"\r\nx"]:
            assert b"ERROR" in vandal.talk(request + b"\r\n")
        assert vandal.talk(b"gat 10" + b" key" * 3000 + b"\r\n") == b"END\r\n"
    lab.finish_load(load)
    assert_no_connection_was_replaced(proxy)


def test_quiet_meta_replies_keep_their_order_over_a_slow_and_a_fast_server(lab):
    slow, fast = lab.memcacheds(2)
    proxy = lab.sharded([slow, fast])
    [on_slow], [on_fast] = lab.keys_on(proxy, slow), lab.keys_on(proxy, fast)
    client = lab.client(proxy)
    slow.freeze()
    client.send(f"mg {on_slow} v q O1\r\nms {on_fast} 1 q ME O2\r\nx\r\n"
                f"ms {on_fast} 3 q O3\r\nnew\r\nmg {on_fast} v q O4\r\nmn\r\n")
    direct = lab.client(fast)
    wait_for(lambda: direct.get(on_fast) == b"new", "the fast server to run its part")
    assert not client.has_input()
    slow.thaw()
    assert client.until(b"MN\r\n") == b"VA 3 O1\r\nold\r\nNS O2\r\nVA 3 O4\r\nnew\r\n"


def test_a_reply_is_not_held_back_for_a_later_one_that_never_comes(lab):
    slow, fast = lab.memcacheds(2)
    proxy = lab.sharded([slow, fast])
    [on_slow], [on_fast] = lab.keys_on(proxy, slow), lab.keys_on(proxy, fast)
    client = lab.client(proxy)
    slow.freeze()
    client.send(f"get {on_fast}\r\nget {on_slow}\r\n")
    assert client.values() == {on_fast: b"old"}
    slow.thaw()
    assert client.values() == {on_slow: b"old"}


def test_clients_that_reset_in_mid_get_leave_nobody_a_foreign_value(lab):
    proxy = lab.sharded(lab.memcacheds(2), "--threads=1")
    values = {f"k{i}": b"%d" % i * 50 for i in range(1000)}
    lab.client(proxy).set_many(values)
    load = lab.start_load(proxy, "--workload=multi", "--keys=1000", "--duration=1s")
    while load.poll() is None:
        quitter = lab.client(proxy)
        quitter.send(f"get {' '.join(values)}\r\n" * 3)
        assert quitter.read(20).startswith(b"VALUE k0 0 50\r\n000")
        quitter.reset()
    lab.finish_load(load)


def test_the_rest_of_a_value_that_comes_too_late_reaches_nobody(lab):
    stalled = queue.Queue()

    def script(line, connection):
        if line == b"get slow":
            connection.sendall(b"VALUE slow 0 10\r\n12345")
            stalled.put(connection.dup())
        else:
            connection.sendall(b"VALUE other 0 2\r\nok\r\nEND\r\n")

    server = lab.scripted(script)
    proxy = lab.sharded([server], "--timeout=1s")
    client = lab.client(proxy)
    assert client.ask("get slow") == b"SERVER_ERROR server timed out"
    with stalled.get() as late, pytest.raises(OSError):
        while True:
            late.sendall(b"67890\r\nEND\r\n")
    proxy.await_log("is up")
    proxy.await_up(server)
    assert client.talk("get other\r\n") == b"VALUE other 0 2\r\nok\r\nEND\r\n"


@pytest.mark.parametrize("bad", [
    b"VALUE k 0 2\r\nlonger\r\nEND\r\n", b"VALUE foreign 0 2\r\nno\r\nEND\r\n", b"STORED\r\n",
    b"VALUE k x 2\r\nno\r\nEND\r\n", b"ERROR\r\n", b"x" * 5000], ids=range(6))
def test_a_malformed_reply_costs_the_connection_and_is_not_forwarded(lab, bad):
    good = b"VALUE k 0 2\r\nok\r\nEND\r\n"
    replies = iter([bad, good])
    server = lab.scripted(lambda line, connection: connection.sendall(next(replies)))
    proxy = lab.sharded([server])
    assert lab.client(proxy).talk("get k\r\n") == good
    assert proxy.stats()["upstream_connects"] == 2


def test_a_stray_end_is_not_taken_for_the_next_reply(lab):
    good = b"VALUE k 0 2\r\nok\r\nEND\r\n"
    server = lab.scripted(lambda line, connection: connection.sendall(good + b"END\r\n"))
    proxy = lab.sharded([server])
    client = lab.client(proxy)
    assert [client.talk("get k\r\n") for _ in range(2)] == [good, good]
    assert proxy.stats()["upstream_connects"] == 2


@pytest.mark.parametrize("errors_as_misses", [False, True])
def test_a_get_fails_only_if_none_of_its_servers_answered(lab, errors_as_misses):
    dead, alive = lab.memcacheds(2)
    proxy = lab.sharded([dead, alive], f"--errors_as_misses={errors_as_misses}")
    lost, [kept] = lab.keys_on(proxy, dead, 2), lab.keys_on(proxy, alive)
    dead.kill()
    client = lab.client(proxy)
    assert client.get_many([lost[0], kept, lost[1]]) == {kept: b"old"}
    if errors_as_misses:
        assert client.get_many(lost) == {}
        assert client.ask(f"mg {lost[0]} v") == b"EN"
    else:
        with pytest.raises(ServerError):
            client.get_many(lost)
    assert client.set(lost[0], b"v").startswith(b"SERVER_ERROR")


def test_flush_all_reaches_every_server_unless_it_is_forbidden(lab):
    servers = lab.memcacheds(3)
    values = {f"k{i}": b"v" for i in range(50)}
    client = lab.client(lab.sharded(servers, "--noallow_flush"))
    client.set_many(values)
    assert client.ask("flush_all") == b"CLIENT_ERROR flush_all not allowed"
    assert client.get_many(values) == values
    assert lab.client(lab.sharded(servers)).ask("flush_all") == b"OK"
    assert client.get_many(values) == {}


def test_stats_count_what_was_sent(lab):
    proxy = lab.sharded(lab.memcacheds(2))
    client = lab.client(proxy)
    client.talk("set a 0 0 1\r\n1\r\nget a b c\r\nincr a 1\r\ntouch b 1\r\ndelete a\r\n")
    expected = {"cmd_set": 1, "cmd_get": 3, "get_hits": 1, "get_misses": 2, "incr_hits": 1,
                "touch_misses": 1, "delete_hits": 1, "threads": 2, "pid": proxy.process.pid}
    stats = proxy.stats()
    assert {name: stats[name] for name in expected} == expected
    assert client.talk("stats \r\n").startswith(b"STAT pid ")
    assert client.ask("stats nonsense") == b"ERROR"


def test_stats_reset_restarts_the_counts_of_every_reactor_but_no_gauge_or_metric(lab):
    proxy = lab.sharded([lab.memcached()], "--admin=127.0.0.1:0")
    clients = [lab.client(proxy) for _ in range(4)]
    for client in clients:
        client.get("k")
    assert clients[0].ask("stats reset") == b"RESET"
    clients[1].get("k")
    stats = proxy.stats()
    assert stats["cmd_get"] == stats["get_misses"] == 1 and stats["curr_connections"] >= 5
    assert "\ncarpool_batched_keys_total 5\n" in proxy.http("/metrics")[1]
