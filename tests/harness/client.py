"""A client that sends exactly what it is told, and hides nothing of the reply."""

import select
import socket
import struct

from tools.lab import wire

GUARD_FLAGS = 0xca4b6a4d


def as_bytes(text):
    return text if isinstance(text, bytes) else str(text).encode()


def store_line(command, key, value, flags=0, ttl=0, suffix=""):
    value = as_bytes(value)
    return b"%s %s %d %d %d%s\r\n%s\r\n" % (
        as_bytes(command), as_bytes(key), flags, ttl, len(value), as_bytes(suffix), value)


class ServerError(Exception):
    pass


class Client:
    def __init__(self, address):
        self.socket = wire.connect(address)
        self._input = bytearray()

    def close(self):
        self.socket.close()

    def reset(self):
        self.socket.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
        self.close()

    def send(self, data):
        """Unlike sendall(), it times out only when it makes no progress."""
        rest = memoryview(as_bytes(data))
        while rest:
            rest = rest[self.socket.send(rest):]

    def has_input(self):
        return bool(self._input or select.select([self.socket], [], [], 0)[0])

    def _receive(self):
        piece = self.socket.recv(1 << 20)
        if not piece:
            raise EOFError(f"closed after {bytes(self._input[-200:])}")
        self._input += piece

    def read(self, count):
        while len(self._input) < count:
            self._receive()
        taken = bytes(self._input[:count])
        del self._input[:count]
        return taken

    def until(self, marker):
        """What comes before `marker`, which is taken too."""
        searched = 0
        while (end := self._input.find(marker, searched)) < 0:
            searched = max(0, len(self._input) - len(marker))
            self._receive()
        return self.read(end + len(marker))[:end]

    def rest(self):
        """What comes before the connection closes."""
        try:
            while True:
                self._receive()
        except (EOFError, ConnectionResetError):
            return self.read(len(self._input))

    def line(self):
        return self.until(b"\r\n")

    def ask(self, line):
        self.send(as_bytes(line) + b"\r\n")
        return self.line()

    def talk(self, data):
        """Everything that `data` draws, however little."""
        self.send(as_bytes(data) + b"mn\r\n")
        return self.until(b"MN\r\n")

    def store(self, command, key, value, flags=0, ttl=0, suffix=""):
        self.send(store_line(command, key, value, flags, ttl, suffix))
        return self.line()

    def set(self, key, value, flags=0, ttl=0):
        return self.store("set", key, value, flags, ttl)

    def cas(self, key, value, token):
        return self.store("cas", key, value, suffix=f" {token}")

    def set_many(self, values):
        lines = (store_line("set", key, value, suffix=" noreply") for key, value in values.items())
        assert self.talk(b"".join(lines)) == b""

    def items(self):
        """The reply to a retrieval: the words of each VALUE line, and its value."""
        found = []
        while (line := self.line()) != b"END":
            if not line.startswith(b"VALUE "):
                raise ServerError(line)
            words = line.split(b" ")
            found.append((words, self.read(int(words[3]) + 2)[:-2]))
        return found

    def values(self):
        return {words[1].decode(): value for words, value in self.items()}

    def get_many(self, keys):
        self.send(b"get " + b" ".join(map(as_bytes, keys)) + b"\r\n")
        return self.values()

    def get(self, key):
        return self.get_many([key]).get(key)

    def gets(self, key):
        """The value and its cas token."""
        self.send(f"gets {key}\r\n")
        [(words, value)] = self.items()
        return value, int(words[4])

    def meta(self, line, value=None):
        """The reply's code, its flags by letter, and its value."""
        self.send(as_bytes(line) + b"\r\n" + (b"" if value is None else value + b"\r\n"))
        code, *words = self.line().decode().split()
        data = self.read(int(words.pop(0)) + 2)[:-2] if code == "VA" else None
        return code, {word[0]: word[1:] for word in words}, data

    def ttl(self, key):
        return int(self.meta(f"mg {key} t")[1]["t"])


class DirectClient(Client):
    """Of a server, to which carpool may be copying a key in the background."""

    def get_many(self, keys):
        """It waits for any copy to end. A guard that was left behind would last for 10 s."""
        request = b"get " + b" ".join(map(as_bytes, keys)) + b"\r\n"
        found = []

        def has_no_guard():
            self.send(request)
            found[:] = self.items()
            return not any(int(words[2]) == GUARD_FLAGS and not value for words, value in found)

        wire.wait_for(has_no_guard, "a guard to go", seconds=8)
        return {words[1].decode(): value for words, value in found}
