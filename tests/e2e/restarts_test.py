"""Replicas that restart empty, freeze, are slow or rejoin. None of it may lose a key."""

import subprocess
import time

import pytest

from tests.clients.binary import BinaryClient
from tests.harness.lab import CARPOOL, is_primary, needs_memcached
from tools.lab.wire import wait_for

pytestmark = needs_memcached(1, 6, 10)
ADMIN = "--admin=127.0.0.1:0"
QUICK = (ADMIN, "--memory_poll=50ms", "--copy_rate=200000")


def numbered(prefix, count=100, value=b"7"):
    return {f"{prefix}{i}": value for i in range(count)}


def restart(server):
    server.kill()
    server.start()


def await_keys(lab, server, values):
    direct = lab.client(server)
    wait_for(lambda: direct.get_many(values) == values, f"the keys to be on {server.address}")


def test_an_empty_replica_changes_no_answer(lab):
    servers = lab.memcacheds(2)
    proxy = lab.replicated(servers, "--norefill", "--score=equal")
    client = lab.client(proxy)
    kinds = ["add", "incr", "ma", "gets", "gat", "touch", "mg", "append", "replace", "binary"]
    for kind in [*kinds, "get", "delete"]:
        client.set_many(numbered(kind, 40))
    lab.client(servers[0]).ask("flush_all")
    binary = BinaryClient(lab, proxy)
    for i in range(40):
        assert client.store("add", f"add{i}", b"thief") == b"NOT_STORED"
        assert client.ask(f"incr incr{i} 1") == b"8"
        assert client.talk(f"ma ma{i} N0 v\r\n") == b"VA 1\r\n8\r\n"
        assert client.cas(f"gets{i}", b"8", client.gets(f"gets{i}")[1]) == b"STORED"
        assert client.talk(f"gat 100 gat{i}\r\n").startswith(b"VALUE")
        assert client.ask(f"touch touch{i} 100") == b"TOUCHED"
        assert client.talk(f"mg mg{i} v\r\n") == b"VA 1\r\n7\r\n"
        assert client.store("append", f"append{i}", b"!") == b"STORED"
        assert client.store("replace", f"replace{i}", b"8") == b"STORED"
        assert binary.get(b"binary%d" % i).value == b"7"
        assert client.get(f"get{i}") == b"7"
        assert client.ask(f"delete delete{i}") == b"DELETED"
    for server in servers:
        await_keys(lab, server, {**numbered("incr", 40, b"8"), **numbered("append", 40, b"7!")})
    assert client.get_many(numbered("add", 40)) == numbered("add", 40)


def test_a_read_gives_the_key_to_the_replica_that_lacked_it(lab):
    servers = lab.memcacheds(2)
    proxy = lab.replicated(servers, "--norefill", "--score=equal")
    client, empty = lab.client(proxy), lab.client(servers[0])
    lab.client(servers[1]).set("k", b"v", flags=9, ttl=500)
    wait_for(lambda: client.get("k") == b"v" == empty.get("k"), "the copy")
    assert empty.talk("mg k f\r\n") == b"HD f9\r\n" and 400 < empty.ttl("k") < 500


def test_a_refill_keeps_its_pace_where_each_batch_takes_long(lab):
    servers = lab.memcacheds(2)
    relays = [lab.relay(server) for server in servers]
    proxy = lab.replicated(relays, "--memory_poll=50ms")
    values = numbered("k", 1000)
    wait_for(lambda: proxy.log().count("is refilled") == 2, "the start")
    lab.client(proxy).set_many(values)
    restart(servers[0])
    # At one key to a batch it would take five minutes.
    for relay in relays:
        relay.delay = 0.07
    await_keys(lab, servers[0], values)


@pytest.mark.parametrize("verb, result", [("set", b"newer"), ("replace", b"newer"),
                                          ("append", b"oldnewer")])
def test_an_old_value_that_is_copied_to_the_primary_is_not_taken_for_a_later_write(lab, verb,
                                                                                   result):
    servers = lab.memcacheds(2)
    relays = [lab.relay(server) for server in servers]
    writer, reader = (lab.client(lab.replicated(relays, "--norefill", "--threads=1"))
                      for _ in range(2))
    writer.set("k", b"old")
    follower = 1 if is_primary(servers[0], writer, "k") else 0
    primary = lab.client(servers[1 - follower])
    hold = relays[follower].hold_request(b"mg k")
    writer.send(f"{verb} k 0 0 5\r\nnewer\r\n")
    hold.await_catch()
    wait_for(lambda: primary.get("k") == result, "the write")
    # As a replay does.
    primary.ask("delete k")
    assert reader.gets("k")[0] == b"old" == primary.get("k")
    hold.release()
    assert writer.line() == b"STORED"
    assert [lab.client(server).get("k") for server in servers] == [result, result]


@pytest.mark.parametrize("command", ["delete k", "flush_all"])
def test_a_copy_does_not_outlive_a_removal_that_has_reached_one_replica(lab, command):
    servers = lab.memcacheds(2)
    relays = [lab.relay(server) for server in servers]
    remover = lab.client(lab.replicated(relays, "--norefill", "--threads=1"))
    other = lab.replicated(relays, "--norefill", "--score=equal", "--threads=1")
    reader = lab.client(other)
    # A replica that has only just been seen does not answer for a key with a tombstone elsewhere.
    wait_for(lambda: other.stats()["uptime"] > 4, "the replicas to be well known")
    remover.set("k", b"old")
    follower = 1 if is_primary(servers[0], remover, "k") else 0
    hold = relays[follower].hold_request(command.encode())
    remover.send(command + "\r\n")
    hold.await_catch()
    wait_for(lambda: lab.client(servers[1 - follower]).get("k") is None, "the removal")
    assert reader.gets("k")[0] == b"old" and reader.store("add", "k", b"new") == b"NOT_STORED"
    hold.release()
    assert remover.line() in (b"DELETED", b"OK")
    assert [lab.client(server).get("k") for server in servers] == [None, None]


@pytest.mark.parametrize("restarted", [None, 0, 1])
def test_a_key_that_its_tombstone_keeps_from_the_primary_stays_on_the_others(lab, restarted):
    servers = lab.memcacheds(3)
    client = lab.client(lab.replicated(servers, "--norefill"))
    client.ask("delete k")
    client.set("k", b"1")
    primary = next(it for it in servers if is_primary(it, client, "k"))
    others = [lab.client(it) for it in servers if it is not primary]
    if restarted is not None:
        others[restarted].ask("flush_all")
    client.set("k", b"1")
    lab.client(primary).ask("delete k")
    assert client.ask("incr k 1") == b"2"
    assert [other.get("k") for other in others] == [b"2", b"2"]


def test_a_replica_that_is_flushed_directly_is_refilled(lab):
    servers = lab.memcacheds(2)
    values = numbered("k")
    lab.client(lab.replicated(servers, *QUICK)).set_many(values)
    lab.client(servers[0]).ask("flush_all")
    await_keys(lab, servers[0], values)


def test_a_rolling_restart_behind_two_proxies_keeps_every_key(lab):
    servers = lab.memcacheds(3)
    proxies = [lab.replicated(servers, *QUICK) for _ in range(2)]
    values = numbered("k", 2000)
    lab.client(proxies[0]).set_many(values)
    for proxy in proxies:
        proxy.await_safety()

    def refills():
        return sum(proxy.log().count("is refilled") for proxy in proxies)

    before = wait_for(lambda: refills() >= 3 and refills(), "the log")
    for server in servers:
        restart(server)
        await_keys(lab, server, values)
        for proxy in proxies:
            proxy.await_safety()
    assert lab.client(proxies[1]).get_many(values) == values
    wait_for(lambda: refills() >= before + 3, "the log")
    assert refills() == before + 3
    assert not any(server.stats()["cmd_flush"] for server in servers)


@pytest.mark.parametrize("max_owed_keys", [1000, 2])
def test_what_another_proxy_refills_from_an_outdated_replica_is_taken_back(lab, max_owed_keys):
    outdated, restarted = lab.memcacheds(2)
    path = lab.relay(outdated)
    writer = lab.replicated([path, restarted], *QUICK, f"--max_owed_keys={max_owed_keys}")
    refiller = lab.replicated([outdated, restarted], *QUICK)
    for proxy in writer, refiller:
        proxy.await_safety()
    old = numbered("k", 20, b"old")
    client = lab.client(writer)
    client.set_many(old)
    path.cut()
    client.set_many(numbered("k", 20, b"new"))
    items = outdated.stats()["curr_items"]
    restart(restarted)
    await_keys(lab, restarted, old)
    wait_for(lambda: outdated.stats()["curr_items"] > items, "the refill's mark")
    path.mend()
    writer.await_up(path)
    writer.await_safety()
    assert [lab.client(server).get_many(old) for server in (outdated, restarted)] == [{}, {}]


@pytest.mark.parametrize("replicas", [2, 3])
def test_what_another_proxy_copies_after_its_own_replay_is_taken_back(lab, replicas):
    """A third is refilled from the second, so the copier replays there too, with no outage."""
    outdated, second, *third = servers = lab.memcacheds(replicas)
    writers_path, shared_path = lab.relay(outdated), lab.relay(second)
    writer = lab.replicated([writers_path, shared_path, *third], *QUICK)
    copier = lab.replicated([outdated, shared_path, *third], *QUICK)
    for proxy in writer, copier:
        proxy.await_safety()
    old, new = numbered("k", 20, b"old"), numbered("k", 20, b"new")
    shared_path.cut()
    lab.client(copier).set_many(old)
    copier.freeze()
    shared_path.mend()
    writer.await_up(shared_path)
    writers_path.cut()
    lab.client(writer).set_many(new)
    for server in third:
        refilled = f"{server.address} is refilled"
        earlier = writer.log().count(refilled)
        restart(server)
        writer.await_log(refilled, earlier + 1)
    items = outdated.stats()["curr_items"]
    copier.thaw()
    for server in second, *third:
        await_keys(lab, server, old)
    wait_for(lambda: outdated.stats()["curr_items"] >= items + replicas - 1, "their marks")
    writers_path.mend()
    writer.await_up(writers_path)
    writer.await_safety()
    assert [lab.client(server).get_many(old) for server in servers] == [{}] * replicas


def test_a_refill_whose_source_fails_as_it_begins_is_not_taken_for_done(lab):
    source, restarted = servers = lab.memcacheds(2)
    source_path, path = relays = [lab.relay(server) for server in servers]
    proxy = lab.replicated(relays, *QUICK)
    values = numbered("k")
    lab.client(proxy).set_many(values)
    lock = path.hold_request(b"add carpool:pool:filled:lock")
    restart(restarted)
    lock.await_catch()
    source_path.cut()
    proxy.await_down(source_path, lambda: lab.client(proxy).ask("delete other"))
    lock.release()
    polls = restarted.stats()["cmd_touch"]
    wait_for(lambda: restarted.stats()["cmd_touch"] > polls, "the refill's next step")
    source_path.mend()
    proxy.await_safety()
    assert lab.client(restarted).get_many(values) == values


def test_a_refill_keeps_to_its_rate_and_shows_its_progress(lab):
    servers = lab.memcacheds(2)
    lab.client(servers[0]).set_many(numbered("k", 3000))
    started = time.monotonic()
    proxy = lab.replicated(servers, ADMIN, "--copy_rate=200", at_once=True)
    wait_for(lambda: "keys to go" in proxy.http("/safe")[1], "the refill to begin")
    assert proxy.http("/safe")[0] == 503
    assert 'carpool_pool_safe{pool="main"} 0' in proxy.http("/metrics")[1]
    wait_for(lambda: proxy.stats()["restored_keys"] >= 40, "some copies")
    assert proxy.stats()["restored_keys"] <= 20 + 200 * (time.monotonic() - started)


def test_a_refill_takes_up_the_lock_whose_answer_it_missed(lab):
    servers = lab.memcacheds(2)
    relay = lab.relay(servers[0])
    answer = relay.hold_reply(b"carpool:pool:filled:lock")
    proxy = lab.replicated([relay, servers[1]], *QUICK, at_once=True)
    answer.await_catch()
    # From now on the lock would stand in the way for good.
    assert lab.client(servers[0]).ask("touch carpool:pool:filled:lock 0") == b"TOUCHED"
    relay.drop_connections()
    answer.release()
    proxy.await_safety()


def test_a_refill_that_has_just_ended_elsewhere_is_not_repeated(lab):
    servers = lab.memcacheds(2)
    relay = lab.relay(servers[0])
    lock = relay.hold_request(b"add carpool:pool:filled:lock")
    late = lab.replicated([relay, servers[1]], *QUICK, at_once=True)
    lock.await_catch()
    lab.replicated(servers, *QUICK).await_safety()
    lock.release()
    late.await_safety()
    late.stop()
    assert f"{relay.address} is refilled" not in late.log()
    assert lab.client(servers[0]).get("carpool:pool:filled:lock") is None


@pytest.mark.parametrize("restarts", [True, False])
def test_a_refill_does_not_trust_a_source_that_has_just_lost_its_keys(lab, restarts):
    servers = lab.memcacheds(3)
    proxy = lab.replicated(servers, "--memory_poll=600s", "--stats_poll=600s")
    wait_for(lambda: proxy.log().count("is refilled") == 3, "the start")
    client, values = lab.client(proxy), numbered("k")
    client.set_many(values)
    servers[2].kill()
    client.set("other", b"v")
    proxy.await_down(servers[2])
    restart(servers[0]) if restarts else lab.client(servers[0]).ask("flush_all")
    servers[2].start()
    for server in servers:
        await_keys(lab, server, values)


def test_wait_goes_by_the_more_frequent_poll(lab):
    proxy = lab.replicated(lab.memcacheds(2), ADMIN, "--memory_poll=600s", "--stats_poll=1s",
                           "--timeout=1s")
    proxy.await_safety()
    assert proxy.http("/safe") == (200, "safe as of 2000 ms ago\n")


def test_a_refill_holds_its_lock_until_it_is_marked_as_done(lab):
    servers = lab.memcacheds(2)
    relay = lab.relay(servers[0])
    mark = relay.hold_request(b"set carpool:pool:filled ")
    proxy = lab.replicated([relay, servers[1]], *QUICK, at_once=True)
    mark.await_catch()
    assert lab.client(servers[0]).get("carpool:pool:filled:lock") is not None
    mark.release()
    proxy.await_safety()
    assert lab.client(servers[0]).get("carpool:pool:filled:lock") is None


def test_keys_written_while_a_replica_is_frozen_all_hit_and_reach_it(lab):
    servers = lab.memcacheds(2)
    proxy = lab.replicated(servers, *QUICK, "--timeout=300ms", "--score=equal")
    proxy.await_safety()
    client = lab.client(proxy)
    values = numbered("k", 300)
    client.set_many(numbered("k", 300, b"old"))
    servers[0].freeze()
    client.set_many(values)
    servers[0].thaw()
    proxy.await_up(servers[0])
    assert all(client.get(key) == b"7" for key in values)
    await_keys(lab, servers[0], values)


def test_no_read_waits_for_a_frozen_replica(lab):
    servers = lab.memcacheds(2)
    proxy = lab.replicated(servers, *QUICK, "--score=equal", "--timeout=1h", "--deadline=1h",
                           hedges=True)
    proxy.await_safety()
    client = lab.client(proxy)
    client.set_many(numbered("k"))
    servers[0].freeze()
    assert all(client.get(key) == b"7" for key in numbered("k"))
    assert not any(client.get(key) for key in numbered("absent"))
    assert proxy.stats()["hedged_reads"] > 0
    servers[0].thaw()


@pytest.mark.parametrize("command, reply", [("set k0 0 0 1\r\n8", b"STORED"),
                                            ("delete k0", b"DELETED"),
                                            ("add k0 0 0 1\r\n8", b"NOT_STORED")])
@pytest.mark.parametrize("frozen", [0, 1])
@pytest.mark.parametrize("of_pools", [False, True])
def test_a_write_waits_for_one_timeout_of_a_frozen_replica(lab, command, reply, frozen, of_pools):
    servers = lab.memcacheds(2)
    pools = {name: {"servers": server} for name, server in zip("ab", servers) if of_pools}
    proxy = lab.configured({**pools, "main": {"replicas": list(pools) or servers, "refill": False}},
                           "--timeout=600ms", threads=1, routes={"pool": "main"})
    client = lab.client(proxy)
    client.set("k0", b"7")
    servers[frozen].freeze()
    assert client.ask(command) == reply
    assert proxy.stats()["upstream_failures"] == 1
    servers[frozen].thaw()


def test_reads_avoid_a_slow_replica_until_it_recovers(lab):
    servers = lab.memcacheds(3)
    slow = lab.relay(servers[0])
    proxy = lab.replicated([slow, *servers[1:]], *QUICK, "--score=equal", "--threads=1",
                           hedges=True)
    client = lab.client(proxy)
    client.set("k", b"v")

    def share_of_reads():
        before = servers[0].stats()["get_hits"]
        assert all(client.get("k") == b"v" for _ in range(1000))
        return (servers[0].stats()["get_hits"] - before) / 1000

    slow.delay = 0.05
    proxy.await_log(f"server {slow.address} is slow")
    wait_for(lambda: share_of_reads() < 0.01, "the reads to avoid it")
    slow.delay = 0
    proxy.await_log("is no longer slow")
    wait_for(lambda: share_of_reads() > 0.25, "its share to return")


def test_a_proxy_reads_from_its_own_zone_while_that_is_up(lab):
    servers = lab.memcacheds(3)
    replicas = [{"address": server, "zone": zone} for server, zone in zip(servers, "aab")]
    proxy = lab.configured({"main": {"replicas": replicas, "score": "equal"}}, zone="a")
    percents = proxy.stats("pools")
    assert [percents[f"main:{server.address}:percent"] for server in servers] == [50, 50, 0]
    client = lab.client(proxy)
    client.set("k", b"v")
    for server in servers[:2]:
        server.kill()
        proxy.await_down(server, lambda: client.get("k"))
    assert client.get("k") == b"v"


@pytest.mark.parametrize("migrate", [True, False])
def test_a_replica_that_was_out_when_the_proxy_started_returns_with_nothing_old(lab, migrate):
    servers = lab.memcacheds(3)
    lab.client(servers[2]).set_many({**numbered("gone", value=b"old"),
                                     **numbered("k", value=b"old")})
    pool = {"replicas": servers[:2], "score": "equal", "migrate": migrate,
            "migration_delay": "100ms"}
    proxy = lab.configured({"main": pool}, *QUICK)
    client = lab.client(proxy)
    client.set_many(numbered("k"))
    lab.reconfigure(proxy, {"main": {**pool, "replicas": servers}})

    def is_right_and_safe():
        assert client.get_many([*numbered("k"), *numbered("gone")]) == numbered("k")
        return proxy.http("/safe")[0] == 200

    wait_for(is_right_and_safe, "the replica to join")
    await_keys(lab, servers[2], numbered("k"))
    assert lab.client(servers[2]).get_many(numbered("gone")) == {}


def test_the_wait_command_paces_a_rolling_restart(lab):
    servers = lab.memcacheds(2)
    proxy = lab.replicated(servers, *QUICK)
    values = numbered("carpool:load:", 3000)
    lab.client(proxy).set_many(values)
    wait = [CARPOOL, "wait", proxy.admin_url().split("/")[2]]
    for server in servers:
        restart(server)
        assert subprocess.run(wait, capture_output=True, timeout=60).stdout == b"safe\n"
    assert lab.client(proxy).get_many(values) == values
    proxy.stop()
    failed = subprocess.run(wait, capture_output=True, timeout=60)
    assert failed.returncode == 1 and b"no answer from" in failed.stderr
