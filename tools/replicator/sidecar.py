"""A carpool-replicator process, for tests and benchmarks."""

import re
import urllib.request
from pathlib import Path
from typing import Sequence

from tools.lab import wire
from tools.lab.servers import Server

PREFIX = "carpool_replicator_"


class PortPlan:
    """One free port for memcached and one for replicators, to be used on any loopback address."""

    def __init__(self) -> None:
        self._held = [wire.Port(), wire.Port()]
        self.memcached, self.replicator = sorted(port.number for port in self._held)
        self.flag = f"--port_offset={self.replicator - self.memcached}"

    def close(self) -> None:
        for port in self._held:
            port.close()


class Sidecar(Server):
    """Its address is that of its metrics. It is ready once it follows its memcached."""

    def __init__(self, binary: str, *arguments: str, wrapper: Sequence[str] = ()) -> None:
        super().__init__([*wrapper, binary, "--admin=127.0.0.1:0", *arguments], "")

    def ready(self) -> bool:
        log = self.log()
        if serving := re.search(r"serving metrics on (.+)\n", log):
            self.address = serving[1]
        return "following the memcached" in log

    def metrics(self) -> dict[str, float]:
        """By name and labels, less the prefix."""
        direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        with direct.open(f"http://{self.address}/metrics", timeout=wire.PATIENCE_SECONDS) as page:
            lines = page.read().decode().splitlines()
        samples = (line.rpartition(" ") for line in lines if line.startswith(PREFIX))
        return {name.removeprefix(PREFIX): float(value) for name, _, value in samples}

    def await_log(self, text: str, count: int = 1) -> None:
        wire.wait_for(lambda: self.log().count(text) >= count, f"'{text}' in the log")

    def peak_resident_bytes(self) -> int:
        status = Path(f"/proc/{self.process.pid}/status").read_text()
        return 1024 * int(status.partition("VmHWM:")[2].split()[0])

    def stop(self) -> None:
        self.process.terminate()
        if self.process.wait(wire.PATIENCE_SECONDS) != 0:
            raise RuntimeError(f"it did not stop cleanly:\n{self.log()}")
