"""Servers for the faults that a real memcached does not produce on demand."""

import re
import socket
import struct
import threading
import time
from contextlib import suppress

from tools.lab import wire

SURVEY = {b"version\r\n", b"stats\r\n", b"stats settings\r\n", b"mn\r\n", b"get carpool:probe\r\n"}
RECORD_LOOKUPS = (b"touch carpool:pool:from:", b"touch carpool:pool:list:")
HEARTBEAT = re.compile(rb"(get|gat \d+) carpool:pool:(held|list):")


def hang_up(connection):
    with suppress(OSError):
        connection.shutdown(socket.SHUT_RDWR)


class ThreadedServer:
    def __init__(self):
        self._listener = socket.create_server(("127.0.0.1", 0))
        self.address = "127.0.0.1:%d" % self._listener.getsockname()[1]
        self.connections = []
        threading.Thread(target=self._accept, daemon=True).start()

    def _accept(self):
        with suppress(OSError):
            while True:
                connection = self._listener.accept()[0]
                connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                self.connections.append(connection)
                threading.Thread(target=self._run, args=[connection], daemon=True).start()

    def _run(self, connection):
        with connection, suppress(OSError):
            self.serve(connection)

    def drop_connections(self):
        for connection in list(self.connections):
            hang_up(connection)

    def stop_listening(self):
        hang_up(self._listener)

    def close(self):
        self.stop_listening()
        self._listener.close()
        self.drop_connections()


class ScriptedServer(ThreadedServer):
    """`script(line, connection)` answers all but a survey's lines, or returns False to close."""

    ANSWERS = {b"version": b"VERSION 1.6.18\r\n", b"stats": b"STAT bytes 1000\r\nEND\r\n",
               b"mn": b"MN\r\n"}

    def __init__(self, script, passes_surveys=True):
        self.passes_surveys = passes_surveys
        self.script = script
        self.lines = []
        self.probes = 0
        super().__init__()

    def serve(self, connection):
        with connection.makefile("rb") as lines:
            for line in map(bytes.rstrip, lines):
                self.probes += line == b"version"
                if self.passes_surveys and line in self.ANSWERS:
                    connection.sendall(self.ANSWERS[line])
                else:
                    self.lines.append(line)
                    if self.script(line, connection) is False:
                        return


class Hold:
    """Keeps back the first piece that contains `marker`, and what follows it on its connection."""

    def __init__(self, marker):
        self.marker = marker
        self.caught = threading.Event()
        self._released = threading.Event()

    def await_catch(self):
        assert self.caught.wait(wire.PATIENCE_SECONDS), f"{self.marker} never came"

    def release(self):
        self._released.set()

    def inspect(self, piece):
        if self.marker in piece and not self.caught.is_set():
            self.caught.set()
            self._released.wait()


class Relay(ThreadedServer):
    """The network before a real server, which keeps its data whatever happens here."""

    def __init__(self, target):
        self.target = target
        self.requests = []  # the pieces that arrived, but for those of surveys and these:
        self.renewals = []  # of the record of a pool's list, which come on a timer
        self.delay = 0  # in seconds, of each piece of a reply
        self._is_cut = False
        self._forgotten = set()
        self._request_holds = []
        self._reply_holds = []
        super().__init__()

    def refuse_connections(self):
        self._is_cut = True

    def cut(self):
        self.refuse_connections()
        self.drop_connections()

    def mend(self):
        self._is_cut = False

    def forget_connections(self):
        """As a firewall does: nobody is told, and what is sent on them vanishes."""
        self._forgotten = set(self.connections)

    def hold_request(self, marker):
        self._request_holds.append(Hold(marker))
        return self._request_holds[-1]

    def hold_reply(self, marker):
        self._reply_holds.append(Hold(marker))
        return self._reply_holds[-1]

    def serve(self, connection):
        if self._is_cut:
            connection.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
            return
        with wire.connect(self.target) as server:
            server.settimeout(None)
            replies = threading.Thread(target=self._pass_replies, args=[server, connection],
                                       daemon=True)
            replies.start()
            with suppress(OSError):
                while piece := connection.recv(1 << 20):
                    if HEARTBEAT.match(piece):
                        self.renewals.append(piece)
                    elif piece not in SURVEY and not piece.startswith(RECORD_LOOKUPS):
                        self.requests.append(piece.removeprefix(b"version\r\n"))
                    for hold in list(self._request_holds):  # a later hold is for a later piece
                        hold.inspect(piece)
                    if connection not in self._forgotten:
                        server.sendall(piece)
            server.shutdown(socket.SHUT_WR)
            replies.join()

    def _pass_replies(self, server, connection):
        with suppress(OSError):
            while piece := server.recv(1 << 20):
                for hold in self._reply_holds:
                    hold.inspect(piece)
                if self.delay:
                    time.sleep(self.delay)
                connection.sendall(piece)
        hang_up(connection)

    def close(self):
        for hold in self._request_holds + self._reply_holds:
            hold.release()
        super().close()
