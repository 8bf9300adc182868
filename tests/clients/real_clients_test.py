"""Unchanged clients and tools, before every kind of pool."""

import itertools
import subprocess
from pathlib import Path

import pylibmc
import pytest
from django.core.cache import CacheHandler
from pymemcache import serde
from pymemcache.client.base import Client

PROGRAMS = Path(__file__).parent / "programs"


@pytest.fixture(params=["sharded", "replicated"])
def proxy(lab, request):
    return getattr(lab, request.param)(lab.memcacheds(3))


def test_pymemcache_works_unchanged(lab, proxy):
    client = lab.own(Client(proxy.address, serde=serde.pickle_serde, default_noreply=False))
    values = {f"k{i}": {"number": i} for i in range(300)}
    assert client.set_many(values) == []
    assert client.get_many([*values, "absent"]) == values

    assert client.add("text", b"b") and not client.add("text", b"x")
    assert client.append("text", b"c") and client.prepend("text", b"a")
    value, token = client.gets("text")
    assert value == b"abc"
    assert client.cas("text", b"10", token) and not client.cas("text", b"11", token)
    assert client.incr("text", 5) == 15 and client.decr("text", 20) == 0
    assert client.touch("text", 100) and not client.touch("absent", 100)
    assert client.replace("text", b"z") and not client.replace("absent", b"z")
    assert client.delete("text") and not client.delete("text")
    assert client.version().startswith(b"1.6.")
    assert client.stats()[b"get_hits"] == 301

    assert client.flush_all()
    assert client.get_many(values) == {}


@pytest.mark.parametrize("binary", [False, True])
def test_pylibmc_works_unchanged(lab, proxy, binary):
    client = pylibmc.Client([proxy.address], binary=binary, behaviors={
        "cas": True, "tcp_nodelay": True, "connect_timeout": 30_000, "_poll_timeout": 30_000})
    lab.callback(client.disconnect_all)
    values = {f"k{i}": [i] * i for i in range(300)}
    assert client.set_multi(values) == []
    assert client.get_multi([*values, "absent"]) == values

    assert client.add("text", "b") and not client.add("text", "x")
    assert client.append("text", "c") and client.prepend("text", "a")
    value, token = client.gets("text")
    assert value == "abc"
    assert client.cas("text", 10, token) and not client.cas("text", 11, token)
    assert client.incr("text", 5) == 15 and client.decr("text", 6) == 9
    with pytest.raises(pylibmc.NotFound):
        client.incr("absent")
    with pytest.raises(pylibmc.TooBig):
        client.set("large", b"x" * 2**21)
    assert client.touch("text", 100) and not client.touch("absent", 100)
    assert client.replace("text", "z") and client.get("text") == "z"
    assert client.delete("text") and not client.delete("text")
    [(_, stats)] = client.get_stats()
    assert int(stats["get_hits"]) == 302

    assert client.flush_all()
    assert client.get_multi(list(values)) == {}


@pytest.mark.parametrize("backend, options", [
    ("PyMemcacheCache", {}),
    ("PyLibMCCache", {"binary": True, "behaviors": {"tcp_nodelay": True, "_poll_timeout": 30_000}}),
], ids=["pymemcache", "pylibmc"])
def test_djangos_cache_works_unchanged(proxy, backend, options):
    cache = CacheHandler({"default": {"BACKEND": f"django.core.cache.backends.memcached.{backend}",
                                      "LOCATION": proxy.address, "OPTIONS": options}})["default"]
    values = {f"page:{i}": {"title": f"№ {i}"} for i in range(100)}
    assert cache.set_many(values, timeout=600) == []
    assert cache.get_many([*values, "absent"]) == values
    cache.delete_many(["page:0", "page:1"])
    assert "page:1" not in cache and "page:2" in cache

    assert cache.get_or_set("visits", 10) == 10 and cache.get_or_set("visits", 20) == 10
    assert cache.incr("visits", 5) == 15 and cache.decr("visits") == 14
    with pytest.raises(ValueError):
        cache.incr("absent")
    assert cache.incr_version("visits") == 2
    assert cache.get("visits") is None and cache.get("visits", version=2) == 14
    assert cache.add("lock", "mine", timeout=None) and not cache.add("lock", "yours")
    # Django sends so long a timeout as a date.
    assert cache.touch("lock", 40 * 86400) and not cache.touch("absent")
    assert cache.get("lock") == "mine"
    assert cache.delete("lock") and not cache.delete("lock")

    cache.clear()
    assert cache.get_many(values) == {}


@pytest.mark.parametrize("command, protocols", [
    (["php", PROGRAMS / "client.php"], ["text", "binary"]),
    (["ruby", PROGRAMS / "client.rb"], ["binary"]),
    (["java", "-XX:TieredStopAtLevel=1", "-XX:+UseSerialGC", "-XX:-UsePerfData", "-cp",
      "/usr/share/java/spymemcached.jar", PROGRAMS / "Client.java"], ["text", "binary"]),
], ids=["php-memcached", "Dalli", "spymemcached"])
def test_clients_in_other_languages_work_unchanged(proxy, command, protocols):
    """Each program stops at the first answer that is wrong."""
    result = subprocess.run([*command, *proxy.address.split(":")], capture_output=True, text=True,
                            timeout=200)
    assert result.stdout.splitlines() == [f"{name} passed" for name in protocols], result.stderr
    assert result.returncode == 0
    assert proxy.stats()["cas_hits"] == 2 * len(protocols)


def test_memccapable_passes_all_its_text_and_binary_tests(lab):
    # Side by side, since it spends its time asleep.
    runs = []
    for pool, protocol in itertools.product([lab.sharded, lab.replicated], ["-a", "-b"]):
        host, port = pool(lab.memcacheds(3)).address.split(":")
        runs.append(lab.enter_context(subprocess.Popen(
            ["memccapable", protocol, "-t", "30", "-h", host, "-p", port],
            stdout=subprocess.PIPE, text=True)))
    for run in runs:
        output = run.communicate()[0]
        assert (output.count("[pass]"), run.returncode) == (27, 0), output


def test_libmemcached_can_parse_the_version(proxy):
    result = subprocess.run(["memcstat", "--server-version", f"--servers={proxy.address}"],
                            capture_output=True, text=True, check=True)
    assert (result.stdout + result.stderr).split() == [proxy.address, "1.6.18"]
