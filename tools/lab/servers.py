"""Server processes. Each listens on loopback only, and dies with the process that started it."""

import getpass
import os
import re
import signal
import subprocess
import tempfile
from pathlib import Path
from typing import Optional, Sequence

from tools.lab import wire


class Server:
    def __init__(self, command: Sequence[str], address: str) -> None:
        self.command = list(command)
        self.address = address
        self._log = tempfile.TemporaryFile()
        self.start()

    def start(self) -> None:
        """Also starts it again after `kill`."""
        self._log_start = os.fstat(self._log.fileno()).st_size
        self.process = subprocess.Popen(
            ["setpriv", "--pdeathsig", "KILL", *self.command], stdin=subprocess.DEVNULL,
            stdout=self._log, stderr=self._log, start_new_session=True)
        wire.wait_for(lambda: self.process.poll() is not None or self.ready(), self.command[0])
        if self.process.poll() is not None:
            raise RuntimeError(f"{' '.join(self.command)} failed:\n{self.log()}")

    def ready(self) -> bool:
        return wire.accepts(self.address)

    def log(self) -> str:
        """What it has printed since it last started."""
        return os.pread(self._log.fileno(), 1 << 24, self._log_start).decode(errors="replace")

    def stats(self, topic: str = "") -> dict[str, float]:
        return wire.stats(self.address, topic)

    def kill(self) -> None:
        self.process.kill()
        self.process.wait()

    def freeze(self) -> None:
        self.process.send_signal(signal.SIGSTOP)
        os.waitid(os.P_PID, self.process.pid, os.WSTOPPED)

    def thaw(self) -> None:
        self.process.send_signal(signal.SIGCONT)

    def close(self) -> None:
        self.kill()
        self._log.close()

    def cpu_seconds(self) -> float:
        """Of all its threads, in the kernel too."""
        tasks = Path(f"/proc/{self.process.pid}/task").iterdir()
        return sum(int((task / "schedstat").read_text().split()[0]) for task in tasks) / 1e9

    def resident_bytes(self) -> int:
        pages = Path(f"/proc/{self.process.pid}/statm").read_text().split()[1]
        return int(pages) * os.sysconf("SC_PAGESIZE")

    def peak_bytes(self) -> int:
        status = Path(f"/proc/{self.process.pid}/status").read_text()
        return 1024 * int(status.partition("VmHWM:")[2].split()[0])


class Memcached(Server):
    def __init__(self, *flags: str, port: Optional[wire.Port] = None, path: str = "",
                 binary: str = "memcached", wrapper: Sequence[str] = (), udp: bool = False) -> None:
        self.port = port or wire.Port()
        where = ["-s", path] if path else ["-l", self.port.host, "-p", str(self.port.number)]
        # As root it insists on being told a user.
        user = ["-u", getpass.getuser()] if os.geteuid() == 0 else []
        where += ["-U", str(self.port.number if udp else 0)]
        super().__init__([*wrapper, binary, *where, *user, "-t", "1", *flags],
                         path or self.port.address)


class Carpool(Server):
    """Listens on a free port, unless `listen` names an address or is None, for the file's."""

    def __init__(self, binary: str, *flags: str, listen: Optional[str] = "",
                 wrapper: Sequence[str] = ()) -> None:
        self.port = wire.Port()
        where = [] if listen is None else [f"--listen={listen or self.port.address}"]
        super().__init__([*wrapper, binary, *where, *flags], "")

    def ready(self) -> bool:
        listening = re.search(r"listening on (.+)\n", self.log())
        if listening:
            self.address = listening[1]
        return listening is not None
