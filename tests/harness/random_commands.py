"""Seeded streams of commands, valid and not, whose replies do not depend on cas values or time."""

import base64
import random

from tests.harness.client import store_line

KEYS = [b"a", b"b", b"counter", b"k" * 250, "clé".encode(), b"tab\tbed", b"\x01\x7f", b"noreply2",
        b"noreply", *(b"k%d" % i for i in range(8))]
# No number ever gets shorter: whether memcached then pads it depends on timing.
NUMBER = b"55555"
DELTAS = [b"0", b"1", b"7", b"+3"]
BAD_LINES = [
    b"", b" ", b"bogus", b"GET a", b"get", b"gets ", b"gat 10", b"gat x a", b"set", b"set a 0 0",
    b"set a x 0 1", b"set a 0 x 1", b"set a 0 0 -1", b"set a 0 0 1 2 3 4", b"cas a 0 0 1",
    b"incr", b"incr a", b"incr a x", b"incr a -1", b"decr a 18446744073709551616", b"touch a",
    b"touch a x", b"delete", b"delete a 5", b"delete a 0 0 0", b"delete " + b"k" * 251,
    b"incr " + b"k" * 251 + b" 1", b"verbosity", b"flush_all x", b"mg", b"mg a v v", b"mg a ~",
    b"mg a Tx", b"mg a O" + b"x" * 40, b"mg !!!! b", b"mg " + b"k" * 251, b"ms a", b"ms a x",
    b"ms a 1 MX\r\nz", b"ms a 1 Fx\r\nz", b"md", b"md a ~", b"ma a Dx", b"ma a MX", b"me",
    b"mg a" + b" v" * 30, b"set a 0 0 1\r\nxyz", b"ms a 2\r\nxyzw", b"set a\0b 0 0 1\r\nx",
    b"incr a 9223372036854775808\t-",
]


class Commands(random.Random):
    def key(self):
        return self.choice(KEYS)

    def value(self):
        return self.choice([b"", NUMBER, NUMBER, NUMBER, b"END\r\n", b"VALUE a 0 1\r\n",
                            b"x" + self.randbytes(self.choice([10, 300, 9000]))])

    def ttl(self):
        return self.choice([0, 0, 0, 1000, 2592000, 2000000000, -1, 2592001])

    def noreply(self):
        return self.choice([b"", b"", b" noreply"])

    def meta(self, command, flags, length=b""):
        key, chosen = self.key(), self.sample(flags, self.randint(0, min(5, len(flags))))
        if self.random() < 0.2:
            key = base64.b64encode(self.choice([b"a", b"b", b"with space\r\n\0"]))
            # An item remembers how its key was spelt, which a copy of it need not.
            chosen = [flag for flag in chosen if flag != b"k"] + [b"b"]
        elif key in (b"a", b"b"):
            chosen = [flag for flag in chosen if flag != b"k"]
        return b" ".join([command, key, *filter(None, [length]), *chosen]) + b"\r\n"

    def retrieval(self):
        keys = b" ".join(self.choices(KEYS, k=self.choice([1, 1, 3, 6])))
        return self.choice([b"get ", b"get ", b"get  ", b"gat 1000 "]) + keys + b"\r\n"

    def store(self):
        command = self.choice(["set", "set", "add", "replace", "append", "prepend"])
        return store_line(command, self.key(), self.value(), self.choice([0, 5, 2**32 - 1]),
                          self.ttl(), self.noreply())

    def stale_cas(self):
        return store_line("cas", self.key(), self.value(), suffix=b" 999999999" + self.noreply())

    def change(self):
        line = self.choice([
            b"incr %s %s" % (self.key(), self.choice(DELTAS)),
            b"decr %s %s" % (self.key(), self.choice(DELTAS)),
            b"touch %s %d" % (self.key(), self.ttl()),
            b"delete " + self.key(), b"delete %s 0" % self.key()])
        return line + self.noreply() + self.choice([b"\r\n", b"\n"])

    def meta_get(self):
        return self.meta(b"mg", [b"v", b"f", b"k", b"s", b"q", b"u", b"O42", b"T1000"])

    def meta_store(self):
        value, mode = self.value(), b"M" + self.choice([b"S", b"E", b"R", b"A", b"P"])
        flags = [b"k", b"q", b"Oab", b"F9", b"T1000", mode]
        return self.meta(b"ms", flags, b"%d" % len(value)) + value + b"\r\n"

    def meta_change(self):
        return self.choice([
            self.meta(b"md", [b"k", b"q", b"O1", b"C999999999"]),
            self.meta(b"ma", [b"k", b"v", b"O1", b"D5", b"MD", b"N0 J" + NUMBER]),
            self.meta(b"ma", [b"k", b"q", b"O1", b"D5"])])

    def other(self):
        return self.choice([b"verbosity 0", b"verbosity 0 noreply", *BAD_LINES]) + b"\r\n"

    def stream(self, length):
        kinds = [self.retrieval, self.store, self.stale_cas, self.change, self.meta_get,
                 self.meta_store, self.meta_change, self.other]
        return [kind() for kind in self.choices(kinds, [6, 6, 1, 4, 3, 2, 2, 2], k=length)]

    def oversized(self):
        command = self.choice(["set", "add", "replace", "append", "prepend"])
        return store_line(command, self.key(), bytes(1_100_000))

    def classic_stream(self, length):
        kinds = [self.retrieval, self.store, self.stale_cas, self.change, self.oversized]
        return [kind() for kind in self.choices(kinds, [30, 30, 5, 20, 2], k=length)]

    def pieces(self, data):
        """`data`, cut at random places."""
        cuts = sorted(self.choices(range(len(data)), k=self.randint(0, 4)))
        return [data[start:end] for start, end in zip([0, *cuts], [*cuts, len(data)])]


def assert_same_replies(client, oracle, stream, commands):
    # The oracle gets one at a time: after some errors it drops the replies that it has queued.
    expected = [oracle.talk(command) for command in stream]
    for piece in commands.pieces(b"".join(stream)):
        client.send(piece)
    replies = client.talk(b"")
    for command, reply in zip(stream, expected):
        assert replies[:len(reply)] == reply, command[:300]
        replies = replies[len(reply):]
    assert replies == b""
