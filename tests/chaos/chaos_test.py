"""The real proxy under load, while its servers are killed, frozen and cut off, and it is reloaded.

CHAOS_SECONDS makes it run longer, and then memory and descriptors must stay flat too.
"""

import itertools
import json
import os
import random
import statistics
import subprocess
import time
from concurrent.futures import ThreadPoolExecutor

from tests.chaos.witness import Witness
from tests.harness.lab import program

SECONDS = float(os.environ.get("CHAOS_SECONDS", 8))
ROUND_SECONDS = 2
SEVERAL_HOMES = {"sharded": False, "replicated": True, "guttered": True, "warming": True}


class Rig:
    def __init__(self, lab):
        self.lab, self.draws = lab, random.Random(1)
        self.servers = lab.memcacheds(3)
        self.relays = [lab.relay(server) for server in self.servers]
        self.proxy = lab.configured(self.pools(), **self.settings())
        numbers = itertools.count(1)
        self.witnesses = [Witness(lab.client(self.proxy), identity, numbers)
                          for identity in range(2 * len(SEVERAL_HOMES))]

    def pools(self):
        a, b, c = self.relays
        shared = {"timeout": "150ms", "connections": self.draws.choice([1, 2])}
        pools = {"sharded": {"servers": [a, b, c]}, "replicated": {"replicas": [a, b, c]},
                 "guttered": {"servers": [a, b], "gutter": "spare"}, "spare": {"servers": c},
                 "warming": {"servers": [a, b], "warm_from": "spare"}}
        return {name: pool | shared for name, pool in pools.items()}

    @staticmethod
    def settings():
        return {"state_dir": "state", "admin": "127.0.0.1:0",
                "routes": [{"prefix": name, "pool": name} for name in SEVERAL_HOMES]
                + [{"pool": "replicated"}]}

    def reload(self):
        draft = self.lab.folder / "draft"
        draft.write_text(self.lab.config_text(self.pools(), **self.settings()))
        draft.replace(self.proxy.config_file)

    def cause_faults(self, kinds, until):
        while time.monotonic() < until:
            server, relay = self.draws.choice(list(zip(self.servers, self.relays)))
            begin, end = [(server.kill, server.start), (server.freeze, server.thaw),
                          (relay.cut, relay.mend), (self.reload, lambda: None)][next(kinds)]
            begin()
            time.sleep(self.draws.uniform(0, 0.4))
            end()
            assert self.proxy.http("/metrics")[0] == 200
            time.sleep(self.draws.uniform(0, 0.3))

    def testify(self, witness, prefix, began, until):
        """Moves on to new keys every 50 ms, so that none has more events than can be checked."""
        lines = []
        while (now := time.monotonic()) < until:
            first = 2 * int((now - began) / 0.05)
            lines += witness.act(prefix, [first, first + 1])
            time.sleep(0.003)
        return lines

    def run_round(self, number, kinds):
        """Returns how many gets hit."""
        began = time.monotonic()
        until = began + ROUND_SECONDS
        with ThreadPoolExecutor(len(self.witnesses)) as threads:
            reports = [
                (pool, threads.submit(self.testify, witness, f"{pool}:{number}:", began, until))
                for witness, pool in zip(self.witnesses, itertools.cycle(SEVERAL_HOMES))]
            self.cause_faults(kinds, until)
        hits = 0
        for pool, several_homes in SEVERAL_HOMES.items():
            history = "".join(line for name, report in reports if name == pool
                              for line in report.result())
            verdict = subprocess.run(
                [program("tests/history/check-history"), *["several_homes"] * several_homes],
                input=history, text=True, stdout=subprocess.PIPE)
            assert verdict.returncode == 0, f"{pool}: {verdict.stdout}"
            hits += history.count("get ok")
        for relay in self.relays:
            relay.requests.clear()
            relay.connections[:] = [each for each in relay.connections if each.fileno() >= 0]
        return hits


def test_every_promise_holds(lab):
    rig = Rig(lab)
    load = lab.start_load(rig.proxy, "--workload=mixed", "--keys=2000", "--rate=2000",
                          "--nopreload", f"--duration={SECONDS}s")
    kinds, hits, memory, heap, descriptors = itertools.cycle(range(4)), 0, [], [], []
    end = time.monotonic() + SECONDS
    while time.monotonic() < end or not hits:
        hits += rig.run_round(len(memory), kinds)
        memory.append(rig.proxy.resident_bytes() / 1e6)
        metrics = rig.proxy.http("/metrics")[1]
        heap.append(float(metrics.partition("\ncarpool_heap_bytes ")[2].split()[0]) / 1e6)
        descriptors.append(len(os.listdir(f"/proc/{rig.proxy.process.pid}/fd")))
    result = json.loads(load.communicate(timeout=120)[0])
    assert result["wrong_values"] == 0 < result["keys"]
    assert rig.proxy.stats()["upstream_failures"] > 0

    if SECONDS >= 60:
        print(f"{len(memory)} rounds, {hits} hits checked, {result['keys']} more keys of load")
        assert all([is_flat("resident MB", memory, 2), is_flat("heap MB", heap, 2),
                    is_flat("descriptors", descriptors, 5)])


def is_flat(name, samples, slack):
    size = len(samples) // 4
    quarters = [statistics.median(samples[i * size:(i + 1) * size]) for i in range(4)]
    print(f"{name}, by quarter:", *(f"{median:.1f}" for median in quarters))
    return quarters[3] <= quarters[1] + slack
