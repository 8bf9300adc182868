"""A twemproxy file, and the real twemproxy and carpool running it."""

import json
import subprocess
import tempfile
from pathlib import Path

from tests.harness.client import Client
from tests.harness.lab import CARPOOL
from tools.lab import wire
from tools.lab.servers import Server


def carpool(*arguments):
    return subprocess.run([CARPOOL, *arguments], capture_output=True, text=True)


def on_the_default_port(lab):
    """A free port's number picks the loopback address, so that tests side by side differ."""
    number = lab.own(wire.Port()).number
    return lab.memcached(port=lab.own(wire.Port(f"127.21.{number >> 8}.{number & 255}", 11211)))


def read_json(address):
    with wire.connect(address) as connection, connection.makefile("rb") as stream:
        return json.load(stream)


class TwemproxyFile:
    """`pools` has each pool's keys. One without `listen` gets a free port."""

    def __init__(self, lab, pools):
        self.lab = lab
        self.path = Path(tempfile.mkdtemp(dir=lab.folder)) / "nutcracker.yml"
        self.listen = {}
        self.write(pools)

    def write(self, pools):
        text = ""
        for name, pool in pools.items():
            if "listen" in pool or name not in self.listen:
                self.listen[name] = pool.get("listen") or self.lab.own(wire.Port()).address
            keys = {**pool, "listen": self.listen[name]}
            servers = keys.pop("servers")
            text += f"{name}:\n" + "".join(f"  {key}: {value}\n" for key, value in keys.items())
            text += "  servers:\n" + "".join(f"   - {server}\n" for server in servers)
        self.path.with_suffix(".new").write_text(text)
        self.path.with_suffix(".new").replace(self.path)

    def client(self, pool):
        return self.lab.own(Client(self.listen[pool].split()[0]))

    def run_nutcracker(self):
        """Returns the address of its statistics."""
        stats = self.lab.own(wire.Port())
        self.lab.own(Server(["nutcracker", "-c", self.path.as_posix(), "-o", f"{self.path}.log",
                             "-p", f"{self.path}.pid", "-a", stats.host, "-s", str(stats.number)],
                            stats.address))
        for address in self.listen.values():
            wire.wait_for(lambda: wire.accepts(address), address)
        return stats.address

    def run_carpool(self, *flags):
        return self.lab.carpool(f"--twemproxy_config={self.path}", "--threads=2", *flags,
                                listen=None)

    def run_converted(self):
        result = carpool("convert", f"--twemproxy_config={self.path}")
        assert result.returncode == 0, result.stderr
        converted = self.path.with_name("carpool.yaml")
        converted.write_text(result.stdout)
        return self.lab.carpool(f"--config={converted}", "--threads=2", listen=None)
