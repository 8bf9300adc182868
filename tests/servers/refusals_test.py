"""An error for one request fails that request, and no debt keeps a server out for ever."""

import pytest

from tests.harness.twemproxy import twemproxy
from tools.lab.wire import wait_for

KEYS = [f"k{number}" for number in range(20)]
ADVICE = "it is owed a flush_all, which it refuses. "


def test_a_flush_that_a_dead_server_would_refuse_is_not_owed(lab):
    servers = lab.memcacheds(2, "-F")
    relay = lab.relay(servers[0])
    proxy = lab.sharded([relay, servers[1]])
    proxy.await_survey(relay)
    [key], client = lab.keys_on(proxy, servers[0]), lab.client(proxy)
    relay.cut()
    proxy.await_down(relay, lambda: client.ask(f"get {key}"))
    assert client.ask("flush_all") == b"CLIENT_ERROR flush_all not allowed"
    relay.mend()
    proxy.await_up(relay)
    assert client.get(key) == b"old"


@pytest.mark.parametrize("pools", [
    lambda a, b: {"main": {"replicas": [a, b]}},
    lambda a, b: {"main": {"servers": a, "warm_from": "old"}, "old": {"servers": b}},
    lambda a, b: {"main": {"servers": b, "warm_from": "old"}, "old": {"servers": a}},
    lambda a, b: {"main": {"servers": b, "gutter": "spare"}, "spare": {"servers": a}}],
    ids=["replica", "cold", "warm", "gutter"])
def test_a_flush_that_one_home_refuses_is_an_error(lab, pools):
    proxy = lab.configured(pools(lab.memcached("-F"), lab.memcached()))
    assert lab.client(proxy).ask("flush_all") == b"CLIENT_ERROR flush_all not allowed"


@pytest.fixture
def stranded(lab):
    """A replica with -F that has missed more deletes than are kept."""
    server = lab.memcached("-F")
    relay = lab.relay(server)
    proxy = lab.replicated([relay, lab.memcached()], "--max_owed_keys=3", "--admin=127.0.0.1:0",
                           f"--state_dir={lab.folder}/state")
    client = lab.client(proxy)
    client.set_many(dict.fromkeys([*KEYS, "untouched"], b"old"))
    relay.cut()
    for key in KEYS:
        client.ask(f"delete {key}")
    relay.mend()
    proxy.await_log(ADVICE)
    wait_for(lambda: any(ADVICE in note for note in proxy.notes()), "the advice on the page")
    assert not proxy.is_up(relay)
    return proxy, relay, server


@pytest.mark.parametrize("restarts_too", [False, True])
def test_a_server_that_refuses_its_flush_returns_once_it_is_empty(stranded, restarts_too):
    proxy, relay, server = stranded
    if restarts_too:
        proxy.stop()
        proxy.start()
        proxy.await_log(ADVICE)
    server.kill()
    server.start()
    proxy.await_up(relay)


def test_even_if_it_restarts_between_a_survey_and_the_mark_that_follows(stranded):
    proxy, relay, server = stranded
    survey = relay.hold_reply(b"cas_enabled")
    survey.await_catch()
    server.kill()
    server.start()
    survey.release()
    proxy.await_up(relay)


def test_or_once_its_operator_accepts_what_it_holds(lab, stranded):
    proxy, relay, server = stranded
    proxy.stop()
    proxy.command.append("--debt_overflow=accept_stale")
    proxy.start()
    proxy.await_up(relay)
    assert lab.client(server).get("untouched") == b"old"


def test_a_target_that_refuses_its_flush_still_hears_of_deletes(lab):
    far = lab.configured({"main": {"servers": lab.memcached()}}, allow_flush=False)
    relay, remote = lab.relay(far), lab.client(far)
    remote.set_many(dict.fromkeys([*KEYS, "later"], b"old"))
    proxy = lab.configured({"main": {"servers": lab.memcached()}, "far": {"servers": relay}},
                           routes={"pool": "main", "broadcast": "far"}, max_owed_keys=3)
    client = lab.client(proxy)
    relay.cut()
    proxy.await_down(relay, lambda: client.ask("delete first"))
    for key in KEYS:
        client.ask(f"delete {key}")
    relay.mend()
    proxy.await_log(ADVICE)
    client.ask("delete later")
    wait_for(lambda: remote.get("later") is None, "the later delete")
    far.config_file.write_text(far.config_file.read_text().replace("false", "true"))
    proxy.await_up(relay)
    assert remote.get_many(KEYS) == {}


@pytest.fixture(params=["twemproxy", "carpool"])
def half_dead(lab, request):
    """A proxy with two shards, and keys that hold b"old" on the live and on the cut one."""
    live, cut = lab.memcacheds(2)
    relay = lab.relay(cut)
    inner = (twemproxy(lab, [live, relay]) if request.param == "twemproxy"
             else lab.sharded([live, relay]))
    good, bad = lab.keys_on(inner, live, 4), lab.keys_on(inner, cut)[0]
    return inner, relay, good, bad


def test_a_proxys_dead_shard_fails_only_its_own_keys(lab, half_dead):
    inner, relay, good, bad = half_dead
    proxy = lab.sharded([inner], "--threads=1")
    proxy.await_survey(inner)
    relay.cut()
    clients = {key: lab.client(proxy) for key in [*good, bad]}
    for _ in range(30):
        proxy.freeze()  # so that they share a batch
        for key, client in clients.items():
            client.send(f"get {key}\r\n")
        proxy.thaw()
        assert clients[bad].line().startswith((b"SERVER_ERROR", b"END"))
        assert all(clients[key].values() == {key: b"old"} for key in good)
    assert clients[bad].ask(f"get {bad}").startswith(b"SERVER_ERROR")
    assert proxy.stats("servers")[f"{inner.address}:outages"] == 0


def test_a_delete_that_a_proxy_refuses_keeps_only_that_key_out(lab, half_dead):
    inner, relay, good, bad = half_dead
    way = lab.relay(inner)
    proxy = lab.sharded([way])
    client = lab.client(proxy)
    way.cut()
    proxy.await_down(way, lambda: client.ask(f"delete {bad}"))
    relay.cut()
    way.mend()
    proxy.await_up(way)
    assert client.get_many([good[0], bad]) == {good[0]: b"old"}
    relay.mend()
    assert client.get(bad) is None
    wait_for(lambda: proxy.stats("servers")[f"{way.address}:keys_in_doubt"] == 0, "the delete")
    assert client.get(bad) is None


def test_a_replica_that_is_a_proxy_is_owed_the_write_that_it_lost(lab, half_dead):
    inner, relay, _, bad = half_dead
    proxy = lab.replicated([inner, lab.memcached()], "--score=equal")
    proxy.await_survey(inner)
    client = lab.client(proxy)
    relay.cut()
    assert client.set(bad, b"new") == b"STORED"
    relay.mend()
    assert b"old" not in {client.get(bad) for _ in range(40)}


@pytest.mark.parametrize("told", [True, False], ids=["by its settings", "by its errors"])
def test_a_server_with_few_reply_buffers_is_asked_for_less(lab, told):
    server = lab.memcached("-t", "4", "-o", "read_buf_mem_limit=1")
    roomy = lab.memcached()
    way = lab.relay(server if told else roomy)
    proxy = lab.sharded([way], "--stats_poll=1h")
    proxy.await_survey(way)
    way.target = server.address
    lab.load(proxy, "--workload=multi", "--connections=100", "--keys_per_get=50", "--keys=5000",
             "--zipf=0", "--duration=0.5s")
    if not told:
        proxy.await_log("out of memory writing get response")
    assert proxy.stats("servers")[f"{way.address}:outages"] == 0
