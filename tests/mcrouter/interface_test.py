"""mcrouter's file, its command line, and what its exporter and health checks ask."""

import hashlib
import re

import pytest

from tests.harness.lab import CARPOOL
from tests.mcrouter.stand_in import config, run, start
from tools.lab.wire import Port, wait_for

POOLS = {"A": ["127.0.0.1:1", "127.0.0.1:2"]}
PLAIN = config("PoolRoute|A", POOLS)


def with_file(lab, text, *arguments):
    path = lab.folder / "config.json"
    path.write_text(text)
    return run(*arguments, f"--mcrouter_config={path}")


def pool_route(**keys):
    return config({"type": "PoolRoute", "pool": "A", **keys}, POOLS)


@pytest.mark.parametrize("text,message", [
    ('{\n"route": }', "not valid JSON: parse error at line 2"),
    ('{"route": [,]}', "not valid JSON"),
    ('{"route": "NullRoute"} /* ', "a comment never ends"),
    ("pools: {main: {servers: a}}", "give it as --config"),
    ("[" * 1000, "nested too deeply"),
    (config("NullRoute", macros={}), "macros: macros are not supported; give carpool the expanded"),
    (config("@pick(a)"), "'@pick(a)': macros are not supported"),
    (config(), "give either 'route' or 'routes'"),
    (config(routes={"/a/b/": "NullRoute"}), "none has the default prefix /././"),
    (config(routes={"/a/": "NullRoute"}), "'/a/' is not /REGION/CLUSTER/"),
    (config("PoolRoute|B", POOLS), "route.pool: there is no pool 'B'"),
    (config("Pool|A", POOLS), "route: this stands for several handles"),
    (config("MigrateRoute"), "MigrateRoute is not supported; use a WarmUpRoute"),
    (config("nameless"), "'nameless' is neither a type of handle nor the name of one"),
    (config("a", named_handles={"a": "AllSyncRoute|a"}), "the handles form a cycle"),
    (config("PoolRoute|A", {"A": {"inherit": "A"}}), "the pools inherit in a cycle"),
    (config("PoolRoute|A", {"A": ["127.0.0.1"]}), "pools.A.servers[0]: '127.0.0.1' needs a port"),
    (config("PoolRoute|A", {"A": ["127.0.0.1:1:caret"]}), "'caret' is not supported; use ascii"),
    (pool_route(shard_splits={}), "route.shard_splits: this is not supported; remove it"),
    (pool_route(hash="ConstShard"), "the hash 'ConstShard' is not supported"),
    (pool_route(hash="WeightedCh3"), "WeightedCh3 needs 'weights'"),
    (pool_route(rates={"gets_rate": 0}), "route.rates.gets_rate: expected a number"),
    (config({"type": "OperationSelectorRoute", "operation_policies": {"gte": "NullRoute"}}),
     "route.operation_policies.gte: there is no such command"),
    (config({"type": "FailoverRoute", "children": "Pool|A", "failover_errors": ["miss"]}, POOLS),
     "'miss' is not a failover error"),
])
def test_a_bad_file_is_refused_by_place_and_name(lab, text, message):
    done = with_file(lab, text, "--check")
    assert (done.returncode, done.stdout) == (1, "")
    assert message in done.stderr


def test_check_takes_its_extensions_and_says_what_has_no_effect_or_a_better_way(lab):
    done = with_file(lab, """{ // a "comment
        "pools": {"A": {"servers": ["[::1]:1", "unix:/a//b", "[localhost]:2", ],
                        "hash": "Crc32",}, /* , */
                  "B": {"servers": []}},
        "route": 1, "route": "AllSyncRoute|Pool|A", /**/
    }""", "--check")
    assert done.returncode == 0, done.stderr
    assert "  [::1]:1\n" in done.stdout and "carpool's own `replicas`" in done.stdout
    for warning in ("pools.A.hash: this has no effect", "pools.B: no route leads to this pool",
                    "'route' is given twice"):
        assert warning in done.stderr


@pytest.mark.parametrize("route, lacking", [("PoolRoute|A", "servers"),
                                            ("FailoverRoute|Pool|A", "children")])
def test_a_route_that_comes_to_nothing_is_pointed_out(lab, route, lacking):
    done = with_file(lab, config(pools={"A": {"servers": []}}, route=route), "--check")
    assert f"this has no {lacking}, so it stores nothing" in done.stderr


def test_a_converted_file_is_the_same_graph(lab):
    text = config(pools=POOLS, routes={"/a/b/": "PoolRoute|A", "/a/c/": "LatestRoute|Pool|A"})
    own = lab.folder / "own.yaml"
    own.write_text(with_file(lab, text, "convert", "--route_prefix=/a/b/").stdout)
    for command in (["--check"], ["route", "/*/*/k"]):
        done = with_file(lab, text, *command, "--route_prefix=/a/b/")
        assert (done.returncode, done.stdout) == (0, run(*command, f"--config={own}").stdout)


def test_route_names_the_server_of_a_key_with_or_without_a_prefix(lab):
    text = config("PoolRoute|A", {"A": [f"127.0.0.1:{port}" for port in range(1, 101)]})
    for key in ("sample", "/././sample|#|tail"):
        assert re.findall(r"server ([\d.]+:\d+)", with_file(lab, text, "route", key).stdout) == [
            "127.0.0.1:98"]


@pytest.mark.parametrize("flags,status,message", [
    (["--validate-config", "--config-str={}"], 3, "give either 'route' or 'routes'"),
    (["--validate-config", "--config", PLAIN, "-p", "1,2"], 0, "listen 0.0.0.0:2"),
    (["--validate-config", "--config", PLAIN, "-L", "x"], 0, "--log-path has no meaning here"),
    (["--validate-config", "--config", PLAIN, "--leases"], 3, "leases cannot work through"),
    (["--config", PLAIN], 1, "--port: it is missing"),
    (["--validate-config"], 1, "--config: give exactly one"),
    (["--validate-config", "-f"], 1, "--config-file: it needs a value"),
    (["--validate-config", "--config", PLAIN, "-R", "a"], 1, "expected /REGION/CLUSTER/"),
    (["--prot=1"], 1, "--prot: carpool does not know this flag"),
    (["-b"], 1, "--background: this is not supported; run it under a service manager"),
    (["-h"], 0, "--config-file=  -f"),
])
def test_the_command_line(flags, status, message):
    done = run("mcrouter", *flags)
    assert done.returncode == status
    assert (done.stdout + done.stderr).count(message) == 1


def test_timeouts_by_distance_are_for_pools_with_a_region_and_a_cluster(lab):
    places = {"A": {}, "B": {"region": "r", "cluster": "x"}, "C": {"region": "x", "cluster": "c"}}
    pools = {name: {"servers": [lab.own(Port())], **place} for name, place in places.items()}
    text = config({"type": "AllSyncRoute", "children": [f"Pool|{name}" for name in pools]}, pools)
    client = lab.client(start(
        lab, text, "-R/r/c/", "--cross-region-timeout-ms=250", "--cross-cluster-timeout-ms=100"))
    assert re.findall(rb"notcompressed-(\d+)", client.talk("stats servers\r\n")) == [
        b"20000", b"100", b"250"]


def test_under_mcrouters_name_it_has_its_defaults_and_starts_warm(lab):
    link = lab.folder / "mcrouter"
    link.symlink_to(CARPOOL)
    server = lab.memcached()
    lab.client(server).set("k", "from before")
    proxy = start(lab, config("PoolRoute|A", {"A": [server]}), "-a", str(lab.folder / "spool"),
                  command=[str(link)])
    client = lab.client(proxy)
    assert client.ask("flush_all") == b"SERVER_ERROR Command disabled"
    assert client.get("k") == b"from before"
    assert proxy.stats()["threads"] == 1
    assert list(lab.folder.glob("spool/carpool-*/debts.sqlite"))


def test_a_health_check_sees_each_reload_by_its_digest(lab):
    old, new = lab.memcacheds(2)
    proxy = start(lab, config("PoolRoute|A", {"A": [old]}))
    client = lab.client(proxy)

    def is_current():
        client.send("get __mcrouter__.config_md5_digest\n")
        return list(client.values().values()) == [
            hashlib.md5(proxy.config_file.read_bytes()).hexdigest().encode()]

    assert is_current()
    proxy.config_file.write_text(config("PoolRoute|A", {"A": [new]}))
    wait_for(is_current, "the reload")
    assert client.get("__mcrouter__.route(get,k)") == new.address.encode()
    assert client.get("__mcrouter__.config_file") == bytes(proxy.config_file)
    assert b"server_timeout 20000\n" in client.get("__mcrouter__.options")
    for name in ("version", "config_age", "config_sources_info", "preprocessed_config", "hostid",
                 "route_handles(get,k)", "unheard_of"):
        assert client.get(f"__mcrouter__.{name}").startswith(b"ERROR") == (name == "unheard_of")


def test_its_exporter_can_read_the_statistics(lab):
    server, dead = lab.memcached(), lab.own(Port())
    proxy = start(lab, config("AllFastestRoute|Pool|A", {"A": [server, dead]}))
    client = lab.client(proxy)
    assert client.set("k", "v") == b"STORED"
    wait_for(lambda: client.get("k") and proxy.stats("all")["num_servers_down"], "the outage")
    stats = proxy.stats("all")
    assert (stats["cmd_set_count"], stats["num_servers_up"]) == (1, 1)
    assert stats["start_time"] > 0 and stats["ps_rss"] > 0
    assert re.fullmatch(
        rf"STAT {server.address}:ascii:plain:notcompressed-20000 avg_latency_us:[\d.]+ "
        rf"pending_reqs:\d+ inflight_reqs:\d+ up:1\r\nSTAT {dead.address}:.* hard_tko; down:1\r\n"
        r"END\r\n", client.talk("stats servers\r\n").decode())
