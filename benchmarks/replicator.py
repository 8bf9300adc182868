"""Measures carpool-replicator's lag and its bootstrap."""

import argparse
import json
import statistics
import subprocess
import time
from contextlib import ExitStack, closing
from typing import BinaryIO, Sequence, cast

from tools.lab import wire
from tools.lab.servers import Memcached
from tools.replicator.sidecar import PortPlan, Sidecar


class Nodes(ExitStack):
    def __init__(self, options: argparse.Namespace, count: int) -> None:
        super().__init__()
        self.options = options
        self.ports = self.enter_context(closing(PortPlan()))
        self.servers = [
            self.enter_context(closing(Memcached(
                "-m", "1024", port=wire.Port(f"127.0.0.{number + 1}", self.ports.memcached),
                binary=options.memcached)))
            for number in range(count)]

    def replicate(self, server: Memcached) -> Sidecar:
        peers = ",".join(peer.address for peer in self.servers)
        return self.enter_context(closing(Sidecar(
            self.options.replicator, self.ports.flag, f"--peers={peers}", server.address)))

    def load_command(self, *flags: str) -> list[str]:
        return [self.options.load, f"--target={self.servers[0].address}", "--json", "--noprogress",
                "--value_bytes=100", *flags]

    def connect(self, server: Memcached) -> BinaryIO:
        connection = self.enter_context(wire.connect(server.address))
        return cast(BinaryIO, self.enter_context(connection.makefile("rwb")))


def ask(connection: BinaryIO, request: str) -> bytes:
    connection.write(request.encode())
    connection.flush()
    return connection.readline()


def probe(source: BinaryIO, others: Sequence[BinaryIO], number: int) -> float:
    """Milliseconds from before a set until every other node has it. Its flags tell which it is."""
    key = f"probe{number % 16}"
    start = time.perf_counter()
    ask(source, f"ms {key} 1 F{number}\r\nv\r\n")
    for other in others:
        while ask(other, f"mg {key} f\r\n") != f"HD f{number}\r\n".encode():
            if time.perf_counter() > start + wire.PATIENCE_SECONDS:
                raise TimeoutError("a write was not replicated")
            time.sleep(0.0005)
    return 1000 * (time.perf_counter() - start)


def measure_lag(options: argparse.Namespace) -> dict[str, float]:
    with Nodes(options, 3) as nodes:
        sidecars = [nodes.replicate(server) for server in nodes.servers]
        wire.wait_for(lambda: all(it.log().count("is up") == 2 for it in sidecars), "the links")
        source, *others = map(nodes.connect, nodes.servers)
        cpu_before = sum(sidecar.cpu_seconds() for sidecar in sidecars)
        command = nodes.load_command(
            "--workload=mixed", "--set_percent=100", "--zipf=0", "--nopreload", "--connections=8",
            f"--rate={options.rate}", f"--duration={options.seconds}s")
        lags: list[float] = []
        with subprocess.Popen(command, stdout=subprocess.PIPE) as load:
            while load.poll() is None:
                lags.append(probe(source, others, len(lags) + 1))
                time.sleep(0.002)
            written = json.loads(load.communicate()[0])
        if load.returncode != 0:
            raise RuntimeError("the load generator failed")
        cpu = sum(sidecar.cpu_seconds() for sidecar in sidecars) - cpu_before
        wire.wait_for(lambda: len({it.stats()["curr_items"] for it in nodes.servers}) == 1,
                      "every node to have every key")
        idle_lags: list[float] = []
        for _ in range(3):
            time.sleep(options.idle_seconds)
            idle_lags.append(probe(source, others, len(lags) + len(idle_lags) + 1))
    return {"writes a second": written["keys_per_second"], "probes": len(lags),
            "p50 lag, ms": statistics.median(lags),
            "p99 lag, ms": statistics.quantiles(lags, n=100, method="inclusive")[98],
            "longest lag, ms": max(lags), "longest lag after a pause, ms": max(idle_lags),
            "CPU of the three replicators, % of a core": 100 * cpu / options.seconds}


def measure_bootstrap(options: argparse.Namespace) -> dict[str, float]:
    with Nodes(options, 2) as nodes:
        full, empty = nodes.servers
        start = time.perf_counter()
        subprocess.run(nodes.load_command(f"--keys={options.items}", "--duration=0"), check=True,
                       stdout=subprocess.DEVNULL)
        storing = time.perf_counter() - start
        empty.kill()
        sidecars = [nodes.replicate(full)]
        empty.start()
        start = time.perf_counter()
        sidecars.append(nodes.replicate(empty))
        while "bootstrap done" not in sidecars[1].log():
            if time.perf_counter() > start + 100 * storing + wire.PATIENCE_SECONDS:
                raise TimeoutError("the bootstrap did not end")
            time.sleep(0.02)
        copying = time.perf_counter() - start
        wire.wait_for(lambda: empty.stats()["curr_items"] == int(options.items), "every item")
        sender, receiver = (sidecar.peak_resident_bytes() / 1e6 for sidecar in sidecars)
    return {"carpool-load stores, s": storing, "bootstrap, s": copying,
            "bootstrap / storing": copying / storing, "peak memory of the sender, MB": sender,
            "peak memory of the receiver, MB": receiver}


def main() -> None:
    measurements = {"lag": measure_lag, "bootstrap": measure_bootstrap}
    parser = argparse.ArgumentParser(prog="python3 -m benchmarks.replicator", description=__doc__)
    parser.add_argument("--only", choices=measurements)
    parser.add_argument("--rounds", type=int, default=5)
    parser.add_argument("--rate", type=int, default=5000, help="writes a second")
    parser.add_argument("--seconds", type=float, default=5, help="of writes in each round")
    parser.add_argument("--idle-seconds", type=float, default=1, help="before each lone write")
    parser.add_argument("--items", type=int, default=1_000_000, help="to bootstrap")
    parser.add_argument("--memcached", default="memcached", metavar="PATH")
    parser.add_argument("--replicator", default="bazel-bin/tools/replicator/carpool-replicator",
                        metavar="PATH")
    parser.add_argument("--load", default="bazel-bin/tools/load/carpool-load", metavar="PATH")
    options = parser.parse_args()
    if min(options.rounds, options.rate, options.seconds, options.items) <= 0:
        parser.error("--rounds, --rate, --seconds and --items must be positive")

    print("| figure | median | least | most |\n|---|--:|--:|--:|")
    for name in [options.only] if options.only else list(measurements):
        rounds = [measurements[name](options) for _ in range(options.rounds)]
        for figure in rounds[0]:
            values = [figures[figure] for figures in rounds]
            print(f"| {figure} | {statistics.median(values):,.1f} | {min(values):,.1f} "
                  f"| {max(values):,.1f} |", flush=True)


if __name__ == "__main__":
    main()
