"""A real DNS server, whose records a test can change, and a way to make its queries fail."""

import os
import signal
import socket
import threading
from contextlib import suppress

from tools.lab import wire
from tools.lab.servers import Server


class Dnsmasq(Server):
    """Knows names under .test only, and asks no other server."""

    def __init__(self, folder, records=None):
        self._hosts = folder / "hosts"
        self._write(records or {})
        self.port = self._free_port()
        # Its debug mode keeps it from changing user, which a sandbox may not allow.
        super().__init__(
            ["/usr/sbin/dnsmasq", "--no-daemon", "--conf-file=/dev/null", "--no-resolv",
             "--no-hosts", "--local=/#/", f"--addn-hosts={self._hosts}", "--bind-interfaces",
             "--listen-address=127.0.0.1", f"--port={self.port.number}"], self.port.address)

    @staticmethod
    def _free_port():
        while True:
            port = wire.Port()
            with socket.socket(type=socket.SOCK_DGRAM) as udp:
                try:
                    udp.bind((port.host, port.number))
                    return port
                except OSError:
                    port.close()

    def ready(self):
        return f"read {self._hosts}" in self.log()

    def _write(self, records):
        draft = self._hosts.with_suffix(".new")
        draft.write_text("".join(f"{ip} {name}\n" for name, ips in records.items() for ip in ips))
        os.replace(draft, self._hosts)

    def publish(self, records):
        """`records` maps each name to its addresses."""
        reads = self.log().count(f"read {self._hosts}")
        self._write(records)
        self.process.send_signal(signal.SIGHUP)
        wire.wait_for(lambda: self.log().count(f"read {self._hosts}") > reads, "dnsmasq to reload")


class FlakyResolver:
    """Passes queries on to `server`, but answers SERVFAIL for IPv4 while `fails_ipv4`."""

    def __init__(self, server):
        self.fails_ipv4 = False
        self._server = (server.port.host, server.port.number)
        self._socket = socket.socket(type=socket.SOCK_DGRAM)
        self._socket.bind(("127.0.0.1", 0))
        self.address = "127.0.0.1:%d" % self._socket.getsockname()[1]
        threading.Thread(target=self._serve, daemon=True).start()

    def _serve(self):
        with suppress(OSError), socket.socket(type=socket.SOCK_DGRAM) as onward:
            while True:
                query, asker = self._socket.recvfrom(512)
                kind = query[query.index(b"\0", 12) + 2]
                if self.fails_ipv4 and kind == 1:
                    self._socket.sendto(query[:2] + b"\x81\x82" + query[4:], asker)
                else:
                    onward.sendto(query, self._server)
                    self._socket.sendto(onward.recv(512), asker)

    def close(self):
        self._socket.close()
