"""Seeded streams of binary requests, whose replies do not depend on time."""

import random
from functools import partial

from tests.clients.binary import NO_VIVIFY, Op, count, frame, store, timed

KEYS = [b"a", b"b", b"c", b"k" * 250, "clé".encode(), b"\x80\x81", b"with space", b"line\r\nend",
        b"nul\0", b"cr\r", b" " * 186, b" " * 187, b" " * 249 + b"x", b" " * 249 + b"y"]
# No number ever gets shorter: whether memcached then pads it depends on timing.
NUMBER = 55555


class Frames(random.Random):
    """A request is its key and a function that makes its frame, given `cas` and `opaque`."""

    def value(self):
        # None is all white space, since memcached's incr would read on past its end.
        return self.choice([b"", b"END\r\n", b"x" + self.randbytes(self.choice([10, 300, 9000])),
                            *[b"%d" % NUMBER] * 3])

    def ttl(self):
        return self.choice([0, 0, 0, 1000, 2592000, 2592001, 2100000000, 2**31, 2**32 - 2])

    def get(self, key):
        return partial(frame, self.choice([Op.GET, Op.GETQ, Op.GETK, Op.GETKQ]), key)

    def touch(self, key):
        opcode = self.choice([Op.TOUCH, Op.GAT, Op.GATQ, Op.GATK, Op.GATKQ])
        return partial(timed, opcode, key, self.ttl())

    def store(self, key):
        opcode = self.choice([Op.SET, Op.SETQ, Op.ADD, Op.ADDQ, Op.REPLACE, Op.REPLACEQ])
        return partial(store, opcode, key, self.value(), self.choice([0, 5, 2**32 - 1]), self.ttl())

    def extend(self, key):
        opcode = self.choice([Op.APPEND, Op.APPENDQ, Op.PREPEND, Op.PREPENDQ])
        return partial(frame, opcode, key, self.value())

    def count(self, key):
        return partial(count, self.choice([Op.INCR, Op.INCRQ, Op.DECR, Op.DECRQ]), key,
                       self.choice([0, 1, 7]), NUMBER, self.choice([NO_VIVIFY, self.ttl()]))

    def delete(self, key):
        return partial(frame, self.choice([Op.DELETE, Op.DELETEQ]), key)

    def other(self, _):
        return self.choice([
            partial(frame, Op.NOOP), partial(frame, Op.SASL_LIST), partial(frame, Op.VERBOSITY),
            partial(frame, Op.SASL_AUTH, b"PLAIN", b"\0a\0b"), partial(frame, Op.STAT, b"bogus"),
            partial(frame, 0xee, value=self.value())])

    def stream(self, length):
        kinds = self.choices([self.get, self.touch, self.store, self.extend, self.count,
                              self.delete, self.other], [6, 2, 6, 2, 3, 2, 1], k=length)
        return [(key, kind(key)) for kind, key in zip(kinds, self.choices(KEYS, k=length))]
