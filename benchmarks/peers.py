"""The proxies that carpool is measured beside, each with one thread."""

import json
import shutil
from pathlib import Path
from typing import Sequence

from tools.lab import wire
from tools.lab.servers import Memcached, Server

NUTCRACKER = shutil.which("nutcracker") or "/usr/sbin/nutcracker"


class Twemproxy(Server):
    def __init__(self, servers: Sequence[str], folder: Path, wrapper: Sequence[str]) -> None:
        self.port, self.stats_port = wire.Port(), wire.Port()
        config = folder / "nutcracker.yml"
        config.write_text(
            f"main:\n  listen: {self.port.address}\n  hash: fnv1a_64\n  distribution: ketama\n"
            "  servers:\n" + "".join(f"    - {server}:1\n" for server in servers))
        super().__init__([*wrapper, NUTCRACKER, "-c", str(config), "-a", "127.0.0.1",
                          "-o", "/dev/stderr", "-s", str(self.stats_port.number)],
                         self.port.address)


class MemcachedProxy(Memcached):
    """`binary` is a memcached with its proxy built in."""

    def __init__(self, binary: str, servers: Sequence[str], folder: Path,
                 wrapper: Sequence[str]) -> None:
        config = folder / "routes.lua"
        backends = ", ".join(f'"{server}"' for server in servers)
        config.write_text("pools{ main = { backends = { " + backends + " } } }\n"
                          'routes{ default = route_direct{ child = "main" } }\n')
        super().__init__("-c", "4096", "-o", f"proxy_config=routelib,proxy_arg={config}",
                         binary=binary, wrapper=wrapper)


class Mcrouter(Server):
    def __init__(self, binary: str, servers: Sequence[str], folder: Path,
                 wrapper: Sequence[str]) -> None:
        self.port = wire.Port()
        config = {"pools": {"main": {"servers": list(servers)}}, "route": "PoolRoute|main"}
        super().__init__([*wrapper, binary, "--listen-addresses=127.0.0.1",
                          f"--port={self.port.number}", "--num-proxies=1",
                          f"--config-str={json.dumps(config)}", f"--stats-root={folder}",
                          f"--async-dir={folder}", f"--config-dump-root={folder}",
                          "--debug-fifo-root="], self.port.address)
