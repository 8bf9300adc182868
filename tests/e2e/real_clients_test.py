"""Unchanged clients and tools, before every kind of pool."""

import subprocess

import pytest
from pymemcache import serde
from pymemcache.client.base import Client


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


def test_memccapable_passes_all_its_text_tests(proxy):
    host, port = proxy.address.split(":")
    result = subprocess.run(["memccapable", "-a", "-t", "30", "-h", host, "-p", port],
                            capture_output=True, text=True)
    assert result.stdout.count("[pass]") == 27, result.stdout
    assert result.returncode == 0


def test_libmemcached_can_parse_the_version(proxy):
    result = subprocess.run(["memcstat", "--server-version", f"--servers={proxy.address}"],
                            capture_output=True, text=True, check=True)
    assert (result.stdout + result.stderr).split() == [proxy.address, "1.6.18"]
