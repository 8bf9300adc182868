"""A twemproxy file on the command line, and in a running proxy."""

import pytest

from tests.twemproxy.nutcracker import TwemproxyFile, carpool
from tools.lab import wire

IN_FORCE = "the new configuration is in force"


def pool_of(server, **keys):
    return {"servers": [f"{server.address}:1"], **keys}


@pytest.fixture
def servers(lab):
    """Each holds its own name under the key `who`."""
    named = dict(zip("abc", lab.memcacheds(3)))
    for name, server in named.items():
        lab.client(server).set("who", name)
    return named


@pytest.fixture
def two_pools(lab, servers):
    return TwemproxyFile(lab, {"one": pool_of(servers["a"]),
                               "two": pool_of(servers["b"], listen=f"{lab.folder}/two.sock")})


def who(file):
    return file.client("one").get("who") + file.client("two").get("who")


def test_check_describes_the_pools_and_warns_of_what_has_no_effect(lab):
    file = TwemproxyFile(lab, {"web": {"listen": "127.0.0.1:22121", "backlog": 1024,
                                       "servers": ["10.0.0.1:11211:2"]}})
    result = carpool(f"--twemproxy_config={file.path}", "--check")
    assert result.returncode == 0
    assert "pool web, sharded by ketama of fnv1a_64\n  10.0.0.1:11211, weight 2" in result.stdout
    assert f"{file.path}:3: backlog: has no effect" in result.stderr


def test_a_redis_pool_is_refused_by_name(lab, servers):
    file = TwemproxyFile(lab, {"web": pool_of(servers["a"]),
                               "queue": pool_of(servers["b"], redis="true")})
    result = carpool(f"--twemproxy_config={file.path}")
    assert result.returncode == 1
    assert f"{file.path}:6: redis: pool 'queue' is a Redis pool" in result.stderr


@pytest.mark.parametrize("arguments, complaint", [
    (["--servers=a"], "give exactly one of"),
    (["convert", "--timeout=1s"], "--timeout: `carpool convert` takes only --twemproxy_config"),
    (["--check", "--listen=127.0.0.1:1"], "--listen: the file's listeners have different routes"),
    (["--check", "--eject_ttl=5s"], "--eject_ttl: no pool has auto_eject"),
    (["--check", "--distribution=jump"], "the hash fnv1a_64 needs the 'distribution' ketama"),
    (["invalidate"], "say with --listen whose keys these are"),
])
def test_flags_that_do_not_fit_are_refused(two_pools, arguments, complaint):
    result = carpool(*arguments, f"--twemproxy_config={two_pools.path}")
    assert result.returncode == 1 and complaint in result.stderr


def test_listen_chooses_among_the_files_listeners(lab, two_pools):
    proxy = two_pools.run_carpool(f"--listen={two_pools.listen['two']}")
    assert lab.client(proxy).get("who") == b"b"
    assert not wire.accepts(two_pools.listen["one"])


def test_a_reload_changes_one_pools_servers(servers, two_pools):
    proxy = two_pools.run_carpool()
    assert who(two_pools) == b"ab"
    # In another order, which changes nothing.
    two_pools.write({"two": pool_of(servers["c"]), "one": pool_of(servers["a"])})
    wire.wait_for(lambda: who(two_pools) == b"ac", "the new server")
    assert "restart" not in proxy.log()


def test_a_new_or_moved_listener_waits_for_a_restart_and_the_old_keep_their_pools(
        lab, servers, two_pools):
    proxy = two_pools.run_carpool()
    open_listeners = dict(two_pools.listen)
    two_pools.write({"new": pool_of(servers["b"]), "one": pool_of(servers["a"]),
                     "two": pool_of(servers["c"], listen=f"{lab.folder}/moved.sock")})
    two_pools.listen = open_listeners
    wire.wait_for(lambda: who(two_pools) == b"ac", "the new server")
    proxy.await_log("'listen' has changed, which takes effect only at a restart")


def test_a_reload_that_leaves_a_listener_without_a_pool_is_refused(servers, two_pools):
    proxy = two_pools.run_carpool()
    two_pools.write({"one": pool_of(servers["c"])})
    proxy.await_log(f"no routes for {two_pools.listen['two']}")
    assert IN_FORCE not in proxy.log() and who(two_pools) == b"ab"
