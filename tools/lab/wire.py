"""Loopback addresses, and just enough of a memcached client to read statistics."""

import socket
import time
from typing import Callable, TypeVar

Result = TypeVar("Result")

PATIENCE_SECONDS = 30.0


def wait_for(condition: Callable[[], Result], what: str,
             seconds: float = PATIENCE_SECONDS) -> Result:
    """Returns the first true result of `condition`."""
    start = time.monotonic()
    while not (result := condition()):
        waited = time.monotonic() - start
        if waited > seconds:
            raise TimeoutError(f"waited {seconds:g} s for {what}")
        # Asking often through a long wait takes the cores from whatever runs beside it.
        time.sleep(min(max(0.005, waited / 50), 0.025))
    return result


class Port:
    """A free port, which the kernel gives to nobody else while this object lives.

    It is bound but never listened on, so a server that sets SO_REUSEADDR can take it, stop and
    take it again, and a connection in between is refused.
    """

    def __init__(self, host: str = "127.0.0.1", number: int = 0) -> None:
        self._holder = socket.socket(socket.AF_INET6 if ":" in host else socket.AF_INET)
        self._holder.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        self._holder.bind((host, number))
        self.host = host
        self.number: int = self._holder.getsockname()[1]
        self.address = f"[{host}]:{self.number}" if ":" in host else f"{host}:{self.number}"

    def close(self) -> None:
        self._holder.close()


def connect(address: str) -> socket.socket:
    """`address` is HOST:PORT or the path of a Unix socket."""
    if "/" in address:
        unix = socket.socket(socket.AF_UNIX)
        unix.settimeout(PATIENCE_SECONDS)
        try:
            unix.connect(address)
        except OSError:
            unix.close()
            raise
        return unix
    host, _, port = address.rpartition(":")
    tcp = socket.create_connection((host.strip("[]"), int(port)), PATIENCE_SECONDS)
    tcp.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    return tcp


def accepts(address: str) -> bool:
    try:
        connect(address).close()
    except OSError:
        return False
    return True


def stats(address: str, topic: str = "") -> dict[str, float]:
    """The numeric fields of `stats`."""
    with connect(address) as connection, connection.makefile("rb") as lines:
        connection.sendall(f"stats {topic}\r\n".encode())
        fields = {}
        while (line := lines.readline()) != b"END\r\n":
            if not line:
                raise ConnectionResetError(f"{address} hung up before the end of its stats")
            _, name, value = line.decode().split(maxsplit=2)
            if value.strip().replace(".", "", 1).isdigit():
                fields[name] = float(value)
        return fields
