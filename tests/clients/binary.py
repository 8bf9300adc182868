"""A client of the binary protocol that sends exactly what it is told."""

import struct
from enum import IntEnum
from typing import NamedTuple

HEADER = struct.Struct(">BBHBBHIIQ")
NO_VIVIFY = 0xffffffff
_LAST = 0xfffffffe  # the opaque of the noop that ends a talk

Op = IntEnum("Op", {
    **{name: code for code, name in enumerate("""
        GET SET ADD REPLACE DELETE INCR DECR QUIT FLUSH GETQ NOOP VERSION GETK GETKQ APPEND PREPEND
        STAT SETQ ADDQ REPLACEQ DELETEQ INCRQ DECRQ QUITQ FLUSHQ APPENDQ PREPENDQ VERBOSITY TOUCH
        GAT GATQ""".split())},
    "SASL_LIST": 0x20, "SASL_AUTH": 0x21, "SASL_STEP": 0x22, "GATK": 0x23, "GATKQ": 0x24})


class Status(IntEnum):
    OK = 0
    NOT_FOUND = 1
    EXISTS = 2
    TOO_LARGE = 3
    INVALID = 4
    NOT_STORED = 5
    NOT_A_NUMBER = 6
    REFUSED = 0x20
    UNKNOWN = 0x81
    TEMPORARY_FAILURE = 0x86


class Reply(NamedTuple):
    opcode: int
    status: Status
    opaque: int
    cas: int
    extras: bytes
    key: bytes
    value: bytes


def frame(opcode, key=b"", value=b"", extras=b"", cas=0, opaque=0, body_bytes=None):
    body = extras + key + value
    return HEADER.pack(0x80, opcode, len(key), len(extras), 0, 0,
                       len(body) if body_bytes is None else body_bytes, opaque, cas) + body


def store(opcode, key, value, flags=0, ttl=0, **fields):
    return frame(opcode, key, value, struct.pack(">II", flags, ttl), **fields)


def count(opcode, key, delta=1, initial=0, ttl=NO_VIVIFY, **fields):
    return frame(opcode, key, extras=struct.pack(">QQI", delta, initial, ttl), **fields)


def timed(opcode, key, ttl, **fields):
    return frame(opcode, key, extras=struct.pack(">I", ttl), **fields)


class BinaryClient:
    def __init__(self, lab, server):
        self.connection = lab.client(server)
        self.send = self.connection.send

    def reply(self):
        magic, opcode, key_bytes, extras_bytes, data_type, status, body_bytes, opaque, cas = (
            HEADER.unpack(self.connection.read(HEADER.size)))
        assert (magic, data_type) == (0x81, 0)
        body, value_at = self.connection.read(body_bytes), extras_bytes + key_bytes
        return Reply(opcode, Status(status), opaque, cas, body[:extras_bytes],
                     body[extras_bytes:value_at], body[value_at:])

    def ask(self, request):
        self.send(request)
        return self.reply()

    def talk(self, *requests):
        """Every reply that the requests draw, however few."""
        self.send(b"".join(requests) + frame(Op.NOOP, opaque=_LAST))
        replies = []
        while (reply := self.reply()).opaque != _LAST:
            replies.append(reply)
        return replies

    def set(self, key, value, cas=0):
        return self.ask(store(Op.SET, key, value, cas=cas))

    def get(self, key):
        return self.ask(frame(Op.GET, key))
