"""What the process opens for a twemproxy file: the statistics port, and sockets with a mode."""

import re
import stat
import time

import pytest

from tests.twemproxy.nutcracker import TwemproxyFile, on_the_default_port, read_json
from tools.lab.wire import wait_for


def shape(stats):
    return {key: shape(value) if isinstance(value, dict) else type(value)
            for key, value in stats.items()}


def stats_address(proxy):
    return re.search(r"statistics are on (.+)\n", proxy.log())[1]


@pytest.mark.parametrize("run", [TwemproxyFile.run_carpool, TwemproxyFile.run_converted])
def test_a_unix_listener_gets_its_mode(lab, run):
    path = lab.folder / "pool.sock"
    run(TwemproxyFile(lab, {"main": {"listen": f"{path} 0606",
                                     "servers": [f"{lab.memcached().address}:1"]}}))
    assert stat.S_IMODE(path.stat().st_mode) == 0o606


def test_the_statistics_have_twemproxys_shape_and_stay_on_loopback(lab):
    address = lab.memcached().address
    pools = {"one": {"servers": [f"{address}:1", f"{on_the_default_port(lab).address}:1"]},
             "two": {"servers": [f"{address}:1 named", f"{lab.folder}/m.sock:1"]}}
    theirs = read_json(TwemproxyFile(lab, pools).run_nutcracker())
    proxy = TwemproxyFile(lab, pools).run_carpool("--twemproxy_stats=0")
    assert stats_address(proxy).startswith("127.0.0.1:")
    ours = read_json(stats_address(proxy))
    assert shape(ours) == shape(theirs)
    assert (ours["service"], ours["source"]) == (theirs["service"], theirs["source"])


def test_the_statistics_tell_of_an_ejection(lab):
    dead, alive = lab.memcacheds(2)
    file = TwemproxyFile(lab, {"main": {
        "auto_eject_hosts": "true",
        "servers": [f"{dead.address}:1 dead", f"{alive.address}:1 alive"]}})
    proxy = file.run_carpool("--twemproxy_stats=0")
    [key] = lab.keys_on(proxy, dead)
    before = time.time()
    dead.kill()
    client, replies = file.client("main"), []
    wait_for(lambda: replies.append(client.set(key, b"v")) or replies[-1] == b"STORED", "a store")
    stats = read_json(stats_address(proxy))
    pool = stats["main"]
    assert (pool["server_ejects"], pool["forward_error"]) == (1, len(replies) - 1)
    assert pool["client_connections"] == stats["curr_connections"] == 2
    assert before - 1 < pool["dead"]["server_ejected_at"] / 1e6 < time.time() + 1
    assert [(pool[name]["server_err"], pool[name]["server_connections"])
            for name in ["dead", "alive"]] == [(1, 0), (0, 1)]
