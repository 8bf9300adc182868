"""Real memcached on 127.0.0.1, .2 and so on, their replicators, and the DNS server that lists them.

At the end every replicator must stop cleanly, which is also when the sanitizers look for leaks.
"""

import os
import time
from urllib.parse import unquote_to_bytes

from tests.harness.dns import Dnsmasq
from tests.harness.lab import program
from tests.replicator.relays import RelayAt
from tools.lab.wire import Port, wait_for
from tools.replicator.sidecar import PortPlan, Sidecar

REPLICATOR = program("tools/replicator/carpool-replicator")
# A memcached that has `watch deletions`, if there is one.
NEW_MEMCACHED = os.environ.get("CARPOOL_NEW_MEMCACHED")
# Every test runs on this one.
MEMCACHED = os.environ.get("CARPOOL_MEMCACHED", "memcached")


class Node:
    def __init__(self, fleet, number, flags, binary):
        self._fleet = fleet
        self.number = number
        self.host = f"127.0.0.{number}"
        port = fleet.lab.own(Port(self.host, fleet.ports.memcached))
        self.memcached = fleet.lab.memcached(*flags, port=port, binary=binary)
        self.address = self.memcached.address
        self.replicator_address = f"{self.host}:{fleet.ports.replicator}"
        self.client = fleet.lab.client(self.memcached)
        self.name = "cache.test"  # under which it finds its peers
        self.self_address = self.address
        self.sidecar = None

    def replicate(self, *flags, **options):
        fleet = self._fleet
        self.sidecar = fleet.sidecar(
            fleet.ports.flag, f"--dns_server={fleet.dns.address}", "--dns_refresh=50ms", *flags,
            f"{self.name}:{fleet.ports.memcached}", self.self_address, **options)

    def restart_memcached(self):
        self.memcached.kill()
        self.memcached.start()
        self.client = self._fleet.lab.client(self.memcached)

    def metric(self, name):
        return self.sidecar.metrics().get(name)

    def await_metric(self, name, value):
        wait_for(lambda: self.metric(name) == value, f"{name} to be {value} on {self.host}")

    def await_peers(self, count):
        def linked():
            metrics = self.sidecar.metrics()
            up = [value for name, value in metrics.items() if name.startswith("peer_up")]
            behind = any(value for name, value in metrics.items() if "catching_up" in name)
            return up == [1] * count and metrics["bootstrapped"] and not behind
        wait_for(linked, f"{self.host} to have {count} peers")

    def await_values(self, values):
        """A value of None stands for a miss."""
        keys = list(values)
        for start in range(0, len(keys), 1000):
            part = keys[start:start + 1000]
            expected = {key: values[key] for key in part if values[key] is not None}
            wait_for(lambda: self.client.get_many(part) == expected, f"{part[0]} on {self.host}")

    def keys(self):
        def dump():
            self.client.send("lru_crawler metadump hash\r\n")
            lines = self.client.line()
            if lines == b"OK":
                lines = self.client.line()
            return lines.endswith(b"END") and lines.split(b"\n")
        return {unquote_to_bytes(line.split()[0][4:]) for line in wait_for(dump, "a dump")[:-1]}


class Fleet:
    def __init__(self, lab):
        self.lab = lab
        self.ports = lab.own(PortPlan())
        self.dns = lab.own(Dnsmasq(lab.folder))
        self._count = 0
        self._sidecars = []

    def node(self, *flags, binary=MEMCACHED):
        self._count += 1
        return Node(self, self._count, flags, binary)

    def nodes(self, count, *flags, **options):
        """Listed in DNS, and without replicators."""
        nodes = [self.node(*flags, **options) for _ in range(count)]
        self.publish(nodes)
        return nodes

    def publish(self, nodes):
        self.dns.publish({"cache.test": [node.host for node in nodes]})

    def sidecar(self, *arguments, **options):
        # The timeout is long unless a test sets it, so that a busy machine fails nothing.
        sidecar = Sidecar(REPLICATOR, "--timeout=20s", "--max_versions=50000", *arguments,
                          **options)
        self._sidecars.append(self.lab.own(sidecar))
        return sidecar

    @staticmethod
    def start(nodes, *flags):
        for node in nodes:
            node.replicate(*flags)
        for node in nodes:
            node.await_peers(len(nodes) - 1)
        return nodes

    def running(self, count, *flags):
        return self.start(self.nodes(count), *flags)

    def wire_up(self, nodes):
        """Puts a network between the nodes. Returns the relays by (from, to), memcached's first."""
        records, relays = {}, {}
        for source in nodes:
            source.name = f"seen-from-{source.number}.test"
            records[source.name] = [source.host]
            for target in (node for node in nodes if node is not source):
                host = f"127.0.{source.number}.{target.number}"
                records[source.name].append(host)
                relays[source, target] = [
                    self.lab.own(RelayAt((host, self.ports.memcached), target.address)),
                    self.lab.own(RelayAt((host, self.ports.replicator), target.replicator_address))]
        self.dns.publish(records)
        return relays

    def __enter__(self):
        return self

    def __exit__(self, failure, *_):
        try:
            for sidecar in self._sidecars:
                if sidecar.process.returncode is None and not failure:
                    sidecar.stop()
        finally:
            for sidecar in self._sidecars:
                print(sidecar.log())


def numbered(prefix, count, value=b"v"):
    return {f"{prefix}{number}": b"%s%d" % (value, number) for number in range(count)}


def await_silence(nodes, tenths_of_a_second=4):
    """Waits for a spell in which no node reads or stores an item."""
    def commands():
        return [[stats[name] for name in ("cmd_get", "cmd_set", "delete_hits", "delete_misses")]
                for stats in (node.memcached.stats() for node in nodes)]

    def silent():
        before = commands()
        for _ in range(tenths_of_a_second):
            time.sleep(0.1)
            if commands() != before:
                return False
        return True
    wait_for(silent, "silence")
