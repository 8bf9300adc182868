"""A client that pipelines random commands and notes what it sees, in check-history's form."""

import random
import time

from tests.harness.client import ServerError, store_line

RESULTS = {b"STORED": "ok", b"DELETED": "ok", b"NOT_FOUND": "absent"}


class Witness(random.Random):
    def __init__(self, client, identity, numbers):
        super().__init__(identity)
        self.client, self.identity, self.numbers = client, identity, numbers

    def __new__(cls, *arguments):
        return super().__new__(cls)

    def act(self, prefix, keys):
        """Returns a line for each command. A value lists the writes that made it."""
        verbs = self.choices(["get", "set", "add", "replace", "append", "delete"],
                             [8, 3, 1, 1, 2, 1], k=self.choice([1, 1, 3]))
        commands = [(next(self.numbers), self.choice(keys), verb) for verb in verbs]
        sent = time.monotonic_ns()
        self.client.send(b"".join(
            f"{verb} {prefix}{key}\r\n".encode() if verb in ("get", "delete")
            else store_line(verb, f"{prefix}{key}", f" {number}")
            for number, key, verb in commands))
        lines = []
        for number, key, verb in commands:
            result, value = self.read(f"{prefix}{key}") if verb == "get" else self.outcome(verb)
            lines.append(f"{number} {key} 0 {self.identity} {verb} {result} {sent} "
                         f"{time.monotonic_ns()} -1{value}\n")
        return lines

    def read(self, key):
        try:
            found = self.client.values()
        except ServerError as error:
            assert error.args[0].startswith(b"SERVER_ERROR")
            return "error", ""
        assert list(found) in ([], [key])
        return ("ok", found[key].decode()) if found else ("absent", "")

    def outcome(self, verb):
        line = self.client.line()
        if line == b"NOT_STORED":
            return "refused" if verb == "add" else "absent", ""
        return "error" if line.startswith(b"SERVER_ERROR") else RESULTS[line], ""
