"""Promise 2: gets are merged, and nobody can tell."""

from concurrent.futures import ThreadPoolExecutor

from tests.harness.client import store_line
from tools.lab.wire import wait_for


def await_open_requests(proxy, count):
    wait_for(lambda: proxy.stats()["curr_requests"] >= count, f"{count} open requests")


def test_gets_that_wait_for_the_window_share_one_request(lab):
    relay = lab.relay(lab.memcached())
    proxy = lab.sharded([relay], "--threads=1", "--window=10")
    first, *others = [lab.client(proxy) for _ in range(21)]
    first.set_many({f"k{i}": i for i in range(10)})
    hold = relay.hold_reply(b"END")
    first.send("get a b c d e f g h i j\r\n")
    hold.await_catch()
    for i, client in enumerate(others):
        client.send(f"get k{i % 10}\r\n")
    await_open_requests(proxy, 30)
    hold.release()

    for i, client in enumerate(others):
        assert client.values() == {f"k{i % 10}": b"%d" % (i % 10)}
    assert sorted(relay.requests[-1].split()) == [b"get", *(b"k%d" % i for i in range(10))]
    assert proxy.stats()["collapsed_keys"] == 10


def test_a_get_does_not_join_one_that_is_in_flight(lab):
    server = lab.memcached()
    relay = lab.relay(server)
    proxy = lab.sharded([relay], "--threads=1")
    early, late, direct = lab.client(proxy), lab.client(proxy), lab.client(server)
    direct.set("k", b"old")
    hold = relay.hold_reply(b"old")
    early.send("get k\r\n")
    hold.await_catch()
    direct.set("k", b"new")
    late.send("get k\r\n")
    await_open_requests(proxy, 2)
    hold.release()
    assert (early.values(), late.values()) == ({"k": b"old"}, {"k": b"new"})


def test_gets_do_not_merge_across_a_write(lab):
    client = lab.client(lab.sharded(lab.memcacheds(2)))
    client.send(b"".join(store_line("set", "k", i, suffix=" noreply") + b"get k\r\n"
                         for i in range(2000)))
    assert [client.values()["k"] for _ in range(2000)] == [b"%d" % i for i in range(2000)]


def test_flush_all_is_a_barrier(lab):
    client = lab.client(lab.sharded(lab.memcacheds(3)))
    keys = [f"k{i}" for i in range(20)]
    stores = b"".join(store_line("set", key, b"v", suffix=" noreply") for key in keys)
    get = f"get {' '.join(keys)}\r\n".encode()
    client.send((stores + get + b"flush_all noreply\r\n" + get) * 20)
    assert [len(client.values()) for _ in range(40)] == [20, 0] * 20


def test_no_reader_sees_less_than_was_acknowledged_through_any_path(lab):
    server = lab.memcached()
    proxies = [lab.sharded([server]) for _ in range(2)]
    writers = [lab.client(way) for way in [server, *proxies]]
    writers[0].set("n", 0)
    acknowledged, last = 0, 1500

    def read(client):
        while (floor := acknowledged) < last:
            assert int(client.get("n")) >= floor

    with ThreadPoolExecutor(4) as threads:
        readers = [threads.submit(read, lab.client(proxy)) for proxy in proxies * 2]
        try:
            for n in range(1, last + 1):
                assert writers[n % 3].set("n", n) == b"STORED"
                acknowledged = n
        finally:
            acknowledged = last
    for reader in readers:
        reader.result()


def test_a_wide_get_goes_to_its_servers_in_parallel(lab):
    relays = [lab.relay(server) for server in lab.memcacheds(3)]
    client = lab.client(lab.sharded(relays))
    holds = [relay.hold_reply(b"END") for relay in relays]
    client.send("get " + " ".join(f"k{i}" for i in range(100)) + "\r\n")
    for hold in holds:
        hold.await_catch()
    for hold in holds:
        hold.release()
    assert client.values() == {}


def test_many_clients_share_a_fixed_few_connections(lab):
    proxy = lab.sharded(lab.memcacheds(3), "--connections=2")
    lab.load(proxy, "--workload=fanin", "--keys=1000", "--duration=0.5s", "--nopreload",
             "--allow_misses")
    stats = proxy.stats()
    assert stats["upstream_connects"] == 3 * 2 * 2
    assert stats["batches"] < stats["cmd_get"]
