"""What stands between replicators, or between one and its memcached."""

import socket
import threading
import time
from contextlib import suppress

from tests.harness.faults import Relay, ThreadedServer, hang_up
from tools.lab import wire


class ServerAt(ThreadedServer):
    """Listens at `self.place`, since a replicator derives one port from the other."""

    def __init__(self):
        self._listener = socket.create_server(self.place)
        self.address = "%s:%d" % self.place
        self.connections = []
        threading.Thread(target=self._accept, daemon=True).start()


class RelayAt(Relay, ServerAt):
    def __init__(self, place, target):
        self.place = place
        super().__init__(target)


class WatchRelay(ThreadedServer):
    """Adds `watch deletions` to a memcached that lacks it, and can hold back the log's lines."""

    def __init__(self, target):
        self.target = target
        self.flowing = threading.Event()
        self.flowing.set()
        self._watcher = None
        self._lock = threading.Lock()
        self._held = []
        super().__init__()

    def hold(self):
        self.flowing.clear()

    def release(self):
        with self._lock:
            self.flowing.set()
            self._watcher.sendall(b"".join(self._held))
            self._held = []

    def holds(self, text):
        return any(text in line for line in self._held)

    def put_last(self, text):
        with self._lock:
            self._held.sort(key=lambda line: text in line)

    def log_deletion(self, key):
        seconds, micros = divmod(time.time_ns() // 1000, 1_000_000)
        self._log(f"ts={seconds}.{micros} gid=1 type=deleted key={key} cmd=delete clsid=1 size=1\n"
                  .encode())

    def _log(self, line):
        with self._lock:
            if self.flowing.is_set():
                self._watcher.sendall(line)
            else:
                self._held.append(line)

    def serve(self, connection):
        with wire.connect(self.target) as server:
            server.settimeout(None)
            piece = connection.recv(1 << 16)
            watches = piece.startswith(b"watch")
            if watches:
                self._watcher = connection
                piece = piece.replace(b" deletions", b"")
            threading.Thread(target=self._pass_replies, args=[server, connection, watches],
                             daemon=True).start()
            try:
                while piece:
                    server.sendall(piece)
                    piece = connection.recv(1 << 16)
            finally:
                hang_up(server)

    def _pass_replies(self, server, connection, watches):
        with suppress(OSError):
            if watches:
                with server.makefile("rb") as lines:
                    for line in lines:
                        self._log(line)
            else:
                while piece := server.recv(1 << 16):
                    connection.sendall(piece)
        hang_up(connection)
