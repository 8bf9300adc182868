"""Which replica a read goes to, and what happens when that fails."""

import pytest

from tests.harness.lab import SANITIZED, needs_memcached
from tools.lab.wire import wait_for


def fill(client, megabytes):
    client.set_many({f"fill{i:04}": bytes(1_000_000) for i in range(megabytes)})


def reads(server):
    return server.stats()["cmd_get"]


# With cache_aside, since otherwise both replicas hear of each miss.
@pytest.mark.parametrize("megabytes, flags, percent", [
    ((256, 256), [], 50), ((80, 0), [], 99), ((80, 40), [], 66.67), ((0, 0), [], 50),
    ((8, 0), ["--min_percent=20"], 80), ((9, 1), ["--score=sqrt"], 75),
    ((8, 0), ["--min_percent=70"], 50)])
def test_reads_follow_the_memory_in_use(lab, megabytes, flags, percent):
    servers = lab.memcacheds(2, "-m", "400")
    for server, amount in zip(servers, megabytes):
        fill(lab.client(server), amount)
    proxy = lab.replicated(servers, "--memory_poll=20ms", "--writes=cache_aside",
                           *flags)
    wait_for(lambda: proxy.stats("pools")[f"main:{servers[0].address}:percent"] == percent,
             "the weights")

    total = 4_000 if SANITIZED else 40_000
    lab.client(proxy).talk("".join(f"get k{i}\r\n" for i in range(total)))
    assert reads(servers[0]) + reads(servers[1]) == total
    share = percent / 100
    deviation = (total * share * (1 - share)) ** 0.5
    assert abs(reads(servers[0]) - total * share) < 6 * deviation


def test_a_restarted_replica_warms_up_gradually(lab):
    steady, restarted = lab.memcacheds(2)
    proxy = lab.replicated([steady, restarted], "--memory_poll=20ms", "--norefill")
    client = lab.client(proxy)

    def await_percent(percent):
        wait_for(lambda: proxy.stats("pools")[f"main:{restarted.address}:percent"] == percent,
                 f"a share of {percent}%")

    fill(client, 6)
    await_percent(50)
    restarted.kill()
    restarted.start()
    await_percent(1)
    fill(lab.client(restarted), 2)
    await_percent(25)


@needs_memcached(1, 6, 10)
def test_a_wide_get_stays_on_one_replica(lab):
    servers = lab.memcacheds(3)
    keys = [f"k{i}" for i in range(500)]
    for number, server in enumerate(servers):
        lab.client(server).set_many(dict.fromkeys(keys, number))
    client = lab.client(lab.replicated(servers, "--score=equal"))
    sources = [set(client.get_many(keys).values()) for _ in range(100)]
    assert all(len(source) == 1 for source in sources)
    assert set.union(*sources) == {b"0", b"1", b"2"}


def test_a_failed_read_is_retried_exactly_once_on_another_replica(lab):
    servers = [lab.scripted(lambda line, connection: False) for _ in range(4)]
    proxy = lab.replicated(servers)
    assert lab.client(proxy).ask("get k").startswith(b"SERVER_ERROR")
    assert sorted(len(server.lines) for server in servers) == [0, 0, 1, 1]
    assert proxy.stats()["retries"] == 1


@needs_memcached(1, 6, 10)
def test_retries_are_merged(lab):
    frozen, healthy = lab.memcacheds(2)
    proxy = lab.replicated([frozen, healthy], "--threads=1", "--score=equal",
                           "--norefill")
    clients = [lab.client(proxy) for _ in range(60)]
    clients[0].set_many({f"k{i}": i for i in range(60)})
    frozen.freeze()
    for i, client in enumerate(clients):
        client.send(f"get k{i}\r\n")
    wait_for(lambda: proxy.stats()["batched_keys"] == 60, "every get to be sent")
    batches = proxy.stats()["batches"]
    frozen.kill()
    for i, client in enumerate(clients):
        assert client.values() == {f"k{i}": b"%d" % i}
    stats = proxy.stats()
    assert stats["retries"] > 5 and stats["batches"] == batches + 1


@pytest.mark.parametrize("victim", [0, 1])
def test_killing_a_replica_under_load_gives_no_error_and_no_wrong_value(lab, victim):
    servers = lab.memcacheds(2)
    proxy = lab.replicated(servers)
    lab.load(proxy, "--workload=mixed", "--keys=2000", "--duration=0")
    # Racing sets whose repair the death cuts short may cost their key its copy.
    load = lab.start_load(proxy, "--workload=mixed", "--keys=2000", "--nopreload", "--duration=2s",
                          "--allow_misses")
    wait_for(lambda: proxy.stats()["cmd_get"] > 1000, "the load")
    servers[victim].kill()
    result = lab.finish_load(load)
    assert result["errors"] == result["wrong_values"] == 0
    assert proxy.stats("servers")[f"{servers[victim].address}:outages"] > 0


def test_a_dead_shard_of_a_replica_costs_only_its_own_keys_their_home(lab):
    dead, alive, whole = lab.memcacheds(3)
    proxy = lab.configured({"east": {"servers": [dead, alive]},
                            "main": {"replicas": ["east", whole], "score": "equal"}}, "--norefill")
    client = lab.client(proxy)
    values = {f"k{i}": b"%d" % i for i in range(50)}
    client.set_many(values)
    assert 0 < alive.stats()["curr_items"] < whole.stats()["curr_items"] == 50
    dead.kill()
    before = reads(alive)
    for _ in range(60):
        assert client.get_many(values) == values
    assert reads(alive) > before
