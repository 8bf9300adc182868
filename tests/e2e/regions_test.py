"""Deletes that reach other clusters, `carpool invalidate`, and remote markers."""

import signal
import subprocess
import sys

import pytest

from tests.harness.lab import CARPOOL, needs_memcached
from tools.lab import wire
from tools.lab.wire import wait_for


def broadcasting(lab, targets, **settings):
    pools = {"main": {"servers": lab.memcached()}, **targets}
    return lab.configured(pools, routes=[{"pool": "main", "broadcast": list(targets)}], **settings)


def await_gone(client, keys):
    wait_for(lambda: client.get_many(keys) == {}, "the deletes to arrive")


def start_invalidate(lab, config, *flags):
    process = lab.enter_context(subprocess.Popen(
        [CARPOOL, "invalidate", f"--config={config}", *flags], stdin=subprocess.PIPE,
        stdout=subprocess.PIPE, stderr=subprocess.PIPE))
    lab.callback(process.kill)
    return process


def invalidate(lab, config, keys):
    process = start_invalidate(lab, config)
    errors = process.communicate(keys, 60)[1].decode()
    return process.returncode, errors


def test_a_delete_reaches_every_home_in_other_clusters_and_a_set_does_not(lab):
    shards, replicas = lab.memcacheds(2), lab.memcacheds(2)
    proxy = broadcasting(lab, {"west": {"servers": shards}, "asia": {"replicas": replicas}})
    remote = [lab.client(lab.sharded(shards)), *map(lab.client, replicas)]
    keys = [f"k{number}" for number in range(50)]
    for cluster in remote:
        cluster.set_many(dict.fromkeys([*keys, "kept"], b"old"))
    client = lab.client(proxy)
    client.set("kept", b"mine")
    client.talk("".join(f"delete {key} noreply\r\n" for key in keys))
    for cluster in remote:
        await_gone(cluster, keys)
        assert cluster.get("kept") == b"old"


def test_it_is_off_the_clients_path_and_batched(lab):
    server = lab.memcached()
    relay, remote = lab.relay(server), lab.client(server)
    client = lab.client(broadcasting(lab, {"west": {"servers": relay, "timeout": "100s"}}))
    keys = [f"k{number}" for number in range(100)]
    remote.set_many(dict.fromkeys(keys, b"old"))
    hold = relay.hold_request(b"first")
    client.ask("delete first")
    hold.await_catch()
    assert [client.ask(f"delete {key}") for key in keys] == [b"NOT_FOUND"] * 100
    hold.release()
    await_gone(remote, keys)
    assert len(relay.requests) < 5


def test_it_is_retried_until_delivered_even_across_a_kill(lab):
    server = lab.memcached()
    relay, remote = lab.relay(server), lab.client(server)
    proxy = broadcasting(lab, {"west": {"servers": relay}}, state_dir="state")
    remote.set_many({"k": b"old", "kept": b"old"})
    relay.cut()
    lab.client(proxy).ask("delete k")
    proxy.kill()
    proxy.start()
    relay.mend()
    await_gone(remote, ["k"])
    assert remote.get("kept") == b"old"


def test_proxies_that_broadcast_to_each_other_do_not_loop(lab):
    ports, servers = [lab.own(wire.Port()) for _ in range(2)], lab.memcacheds(2)
    proxies = [lab.configured({"main": {"servers": servers[i]}, "far": {"servers": ports[1 - i]}},
                              f"--listen={ports[i].address}",
                              routes=[{"pool": "main", "broadcast": "far"}]) for i in range(2)]
    here, there = map(lab.client, proxies)
    for key in "ab":
        there.set(key, b"old")
        here.ask(f"delete {key}")
        await_gone(there, [key])
    assert [proxy.stats()["broadcast_deletes"] for proxy in proxies] == [2, 0]


def test_a_proxy_takes_charge_of_a_broadcast_that_its_own_server_missed(lab):
    server = lab.memcached()
    relay = lab.relay(server)
    far = lab.sharded([relay])
    near = broadcasting(lab, {"far": {"servers": far}})
    lab.client(server).set("k", b"old")
    relay.cut()
    lab.client(near).ask("delete k")
    wait_for(lambda: far.stats("servers")[f"{relay.address}:owed_keys"] == 1, "the debt")
    relay.mend()
    await_gone(lab.client(server), ["k"])
    assert near.stats("servers")[f"{far.address}:outages"] == 0


@needs_memcached(1, 6, 14)
def test_invalidate_deletes_from_the_pool_and_the_targets(lab):
    server = lab.memcached()
    proxy = broadcasting(lab, {"west": {"servers": server}}, state_dir="state", max_owed_keys=100)
    keys = [f"k{number}" for number in range(5000)] + ["clé"]
    clusters = [lab.client(proxy), lab.client(server)]
    for cluster in clusters:
        cluster.set_many(dict.fromkeys([*keys, "kept"], b"old"))
    assert invalidate(lab, proxy.config_file, "\r\n".join(keys).encode("utf-8-sig")) == (0, "")
    for cluster in clusters:
        assert cluster.get_many([*keys, "kept"]) == {"kept": b"old"}


def test_invalidate_names_bad_lines_and_delivers_the_rest(lab):
    proxy = lab.configured({"main": {"servers": lab.memcached()}},
                           routes=[{"prefix": "k", "pool": "main"}])
    client = lab.client(proxy)
    client.set_many({"k1": b"old", "k2": b"old"})
    status, errors = invalidate(lab, proxy.config_file,
                                b"k1\n\nk two\n" + b"k" * 9999 + b"\nother\nk2")
    assert status == 1 and client.get_many(["k1", "k2"]) == {}
    for complaint in "line 3 has a space", "line 4 is longer", "line 5 matches no route":
        assert complaint in errors


@pytest.mark.parametrize("ending", [signal.SIGKILL, signal.SIGTERM])
def test_invalidate_keeps_what_it_has_echoed_for_its_next_run(lab, ending):
    server = lab.memcached()
    relay, direct = lab.relay(server), lab.client(server)
    config = lab.folder / "carpool.yaml"
    config.write_text(lab.config_text({"main": {"servers": relay}}, state_dir="state"))
    direct.set_many({"k": b"old", "kept": b"old"})
    relay.cut()
    first = start_invalidate(lab, config, "--echo")
    first.stdin.write(b"k\n")
    first.stdin.close()
    assert first.stdout.readline() == b"k\n"
    first.send_signal(ending)
    assert first.wait(30) != 0

    second = start_invalidate(lab, config)
    second.stdin.close()
    assert b"down" in second.stderr.readline()
    relay.mend()
    assert second.wait(30) == 0
    assert direct.get_many(["k", "kept"]) == {"kept": b"old"}


class Region:
    """Two clusters that share a regional pool, and tell each other of deletes."""

    def __init__(self, lab, **route):
        self.regional, *servers = lab.memcacheds(3)
        self.relay = lab.relay(servers[0])
        self.proxies = [lab.configured(
            {"main": {"servers": own}, "peer": {"servers": peer},
             "regional": {"servers": self.regional}},
            routes=[{"prefix": "user:", "pool": "main", "markers": "regional", "broadcast": "peer",
                     **route}, {"pool": "regional"}])
            for own, peer in [(self.relay, servers[1]), (servers[1], servers[0])]]
        self.writer, self.reader = map(lab.client, self.proxies)


@needs_memcached(1, 6, 14)
def test_only_the_invalidation_after_replication_clears_a_marker(lab):
    region = Region(lab)
    assert region.writer.set("marker:user:1", b"1") == b"STORED"
    assert 0 < lab.client(region.regional).ttl("marker:user:1") <= 60
    region.reader.set("user:1", b"old")
    region.writer.ask("delete user:1")
    await_gone(region.reader, ["user:1"])
    assert region.reader.get("marker:user:1") == b"1"
    region.writer.set("user:1", b"from the primary")
    assert invalidate(lab, region.proxies[1].config_file, b"user:1\n") == (0, "")
    assert region.writer.get_many(["user:1", "marker:user:1"]) == {}


def test_a_plain_delete_can_set_the_marker_and_a_ttl_ends_it(lab):
    region = Region(lab, mark_deletes=True, marker_ttl=1000)
    key = "user:".ljust(250, "x")
    region.writer.ask(f"delete {key}")
    marker = f"marker:{key}"[:250]
    assert region.reader.get_many([key, marker]) == {marker: b"1"}
    assert 900 < lab.client(region.regional).ttl(marker) <= 1000


def test_one_get_reads_the_marker_only_after_the_key_has_missed(lab):
    region = Region(lab)
    hold = region.relay.hold_request(b"user:1")
    region.writer.send("get user:1 marker:user:1\r\n")
    hold.await_catch()
    region.reader.set("marker:user:1", b"1")
    hold.release()
    assert region.writer.values() == {"marker:user:1": b"1"}


def test_a_marker_that_cannot_be_read_stands(lab):
    region = Region(lab)
    assert region.reader.get("marker:user:1") is None
    region.regional.kill()
    assert region.reader.get("marker:user:1") == b"1"


def test_the_postgresql_example():
    result = subprocess.run([sys.executable, "-m", "examples.regions.demo", f"--carpool={CARPOOL}"],
                            stdout=subprocess.PIPE, text=True, timeout=120)
    assert result.returncode == 0
    assert "without markers: wrote 'Grace', read 'Ada' from the standby: STALE" in result.stdout
    assert "with markers: wrote 'Hedy', read 'Hedy' from the primary: fresh" in result.stdout
    assert "after replication: read 'Hedy' from the standby" in result.stdout
