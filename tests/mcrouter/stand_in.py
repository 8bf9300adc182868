"""Starts carpool as mcrouter, on loopback."""

import json
import subprocess

from tests.harness.lab import CARPOOL, ENGINE, Proxy
from tools.lab.wire import Port


def config(route=None, pools=None, **keys):
    """A pool may be just a list, and a server may stand for its address."""
    pools = {name: {"servers": pool} if isinstance(pool, list) else pool
             for name, pool in (pools or {}).items()}
    return json.dumps({"pools": pools, **({} if route is None else {"route": route}), **keys},
                      default=lambda server: server.address)


def start(lab, text, *flags, command=(CARPOOL, "mcrouter")):
    port = lab.own(Port())
    path = lab.folder / f"{port.number}.json"
    path.write_text(text)
    proxy = lab.own(Proxy(*command, f"--engine={ENGINE}", "-p", str(port.number), "-f", str(path),
                          "--listen-addresses=127.0.0.1", "-t20000", *flags, listen=None))
    lab._proxies.append(proxy)
    proxy.config_file = path
    return proxy


def run(*arguments):
    return subprocess.run([CARPOOL, *map(str, arguments)], capture_output=True, text=True,
                          timeout=30)
