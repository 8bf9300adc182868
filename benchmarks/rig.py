"""The servers, proxies and load of a measurement, each on its core."""

import argparse
import json
import os
import random
import shlex
import statistics
import subprocess
import sys
import tempfile
from contextlib import ExitStack, closing
from dataclasses import astuple, dataclass
from pathlib import Path
from typing import Any, Callable, Mapping, Optional, Sequence, TypeVar

from benchmarks.peers import NUTCRACKER, Mcrouter, MemcachedProxy, Twemproxy
from tools.lab import wire
from tools.lab.servers import Carpool, Memcached, Server

PROXY_CORE, LOAD_CORE = 0, 1

Owned = TypeVar("Owned", bound=Server)
Run = TypeVar("Run")
Result = TypeVar("Result")
# By name: a proxy, and the flags of its load.
Runs = Mapping[str, tuple[Server, Sequence[str]]]


@dataclass
class Sample:
    keys_per_second: float
    proxy_ns_per_key: float
    memcached_ns_per_key: float
    p99_us: float


def median(samples: Sequence[Sample]) -> Sample:
    return Sample(*(statistics.median(column) for column in zip(*map(astuple, samples))))


def with_error(ratios: Sequence[float]) -> str:
    """Their median, and its 95% confidence interval as a box plot's notch has it."""
    middle = f"{statistics.median(ratios):.2f}"
    if len(ratios) < 2:
        return middle
    low, _, high = statistics.quantiles(ratios)
    return f"{middle} ± {1.58 * (high - low) / len(ratios) ** 0.5:.2f}"


def on_core(index: int) -> list[str]:
    return ["taskset", "-c", str(sorted(os.sched_getaffinity(0))[index])]


def add_programs(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--memcached", default="memcached", metavar="PATH", help="the servers")
    parser.add_argument("--carpool", default="bazel-bin/proxy/carpool", metavar="PATH")
    parser.add_argument("--load", default="bazel-bin/tools/load/carpool-load", metavar="PATH")
    parser.add_argument("--relay", default="bazel-bin/benchmarks/relay", metavar="PATH")


def add_peers(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--memcached-proxy", metavar="PATH",
                        help="also measure this memcached's built-in proxy")
    parser.add_argument("--mcrouter", metavar="PATH", help="also measure this mcrouter")
    parser.add_argument("--baseline", metavar="PATH", help="also measure this other carpool")


def print_versions(options: argparse.Namespace) -> None:
    programs = {"servers": (options.memcached, "-V"), "twemproxy": (NUTCRACKER, "-V"),
                "memcached proxy": (options.memcached_proxy, "-V"),
                "mcrouter": (options.mcrouter, "--version")}
    for name, command in programs.items():
        if command[0]:
            print(f"{name}: {subprocess.getoutput(shlex.join(command)).splitlines()[0]}",
                  file=sys.stderr)


def make_parser(name: str, description: Optional[str], seconds: float) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog=f"tools/bench {name}", description=description)
    parser.add_argument("--rounds", type=int, default=5)
    parser.add_argument("--seconds", type=float, default=seconds, help="of each run in each round")
    parser.add_argument("--plot", type=Path, default=Path(f"results/{name}.svg"), metavar="FILE",
                        help="%(default)s; its suffix gives the format")
    add_programs(parser)
    return parser


def parse(parser: argparse.ArgumentParser) -> argparse.Namespace:
    options = parser.parse_args()
    if options.rounds < 1 or options.seconds <= 0:
        parser.error("--rounds and --seconds must be positive")
    if options.plot.suffix not in (".svg", ".png", ".pdf"):
        parser.error("--plot must end in .svg, .png or .pdf")
    if len(os.sched_getaffinity(0)) < 2:
        sys.exit("the benchmark needs two cores")
    return options


def print_row(*cells: object) -> None:
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def print_head(names: Sequence[str], figures: Sequence[str]) -> None:
    print_row(*names, *figures)
    print("|" + "---|" * len(names) + "--:|" * len(figures), flush=True)


class Rig(ExitStack):
    """Ends all that it has started."""

    def __init__(self, options: argparse.Namespace, servers: int = 3,
                 round_trip_us: int = 0) -> None:
        super().__init__()
        self.options = options
        self.folder = Path(self.enter_context(tempfile.TemporaryDirectory()))
        # As a batch process it does not preempt the load generator at every request, which a
        # server on its own machine never does.
        self.server_wrapper = [*on_core(LOAD_CORE), "chrt", "-b", "0"]
        self.servers: list[Server] = [
            self.own(Memcached("-m", "1024", binary=options.memcached, wrapper=self.server_wrapper,
                               udp=True)) for _ in range(servers)]
        self.relay_ports = [wire.Port() for _ in self.servers if round_trip_us]
        if self.relay_ports:
            pairs = [address.rpartition(":")[2] for port, server
                     in zip(self.relay_ports, self.servers)
                     for address in (port.address, server.address)]
            self.own(Server([*on_core(LOAD_CORE), options.relay, str(round_trip_us), *pairs],
                            self.relay_ports[-1].address))

    def own(self, server: Owned) -> Owned:
        return self.enter_context(closing(server))

    def addresses(self) -> list[str]:
        return ([port.address for port in self.relay_ports]
                or [server.address for server in self.servers])

    def carpool(self, *flags: str, pool: str = "servers", pinned: bool = True,
                binary: str = "") -> Server:
        return self.own(Carpool(binary or self.options.carpool,
                                f"--{pool}={','.join(self.addresses())}", *flags,
                                wrapper=on_core(PROXY_CORE) if pinned else []))

    def carpool_as_mcrouter(self) -> Server:
        path = self.folder / "mcrouter.json"
        path.write_text(json.dumps({"pools": {"main": {"servers": self.addresses()}},
                                    "route": "PoolRoute|main"}))
        return self.own(Carpool(self.options.carpool, f"--mcrouter_config={path}",
                                wrapper=on_core(PROXY_CORE)))

    def twemproxy(self) -> Server:
        return self.own(Twemproxy(self.addresses(), self.folder, on_core(PROXY_CORE)))

    def proxies(self) -> dict[str, Server]:
        """carpool, and all that the options of `add_peers` put beside it."""
        options, place = self.options, (self.addresses(), self.folder, on_core(PROXY_CORE))
        proxies = {"twemproxy": self.twemproxy()}
        if options.memcached_proxy:
            proxies["memcached proxy"] = self.own(MemcachedProxy(options.memcached_proxy, *place))
        if options.mcrouter:
            proxies["mcrouter"] = self.own(Mcrouter(options.mcrouter, *place))
        if options.baseline:
            proxies["carpool, baseline"] = self.carpool(binary=options.baseline)
        return {**proxies, "carpool": self.carpool()}

    def load_command(self, proxy: Server, *flags: str) -> list[str]:
        return [*on_core(LOAD_CORE), self.options.load, f"--target={proxy.address}", "--json",
                *flags]

    def load(self, proxy: Server, *flags: str) -> Any:
        """The generator fails on any miss, error or wrong value, and the benchmark with it."""
        done = subprocess.run(self.load_command(proxy, "--noprogress", *flags),
                              stdout=subprocess.PIPE)
        if done.returncode != 0:
            sys.exit(f"the load failed: {' '.join(flags)}\n{proxy.log()}")
        return json.loads(done.stdout)

    def warm_up(self, proxy: Server, *flags: str) -> None:
        """Also stores the keys, which each proxy places in its own way."""
        self.load(proxy, *flags, "--duration=0.5s")

    def run(self, proxy: Server, *flags: str) -> Any:
        return self.load(proxy, *flags, "--nopreload", f"--duration={self.options.seconds}s")

    def cpu_seconds(self, proxy: Server) -> tuple[float, float]:
        return proxy.cpu_seconds(), sum(server.cpu_seconds() for server in self.servers)

    def measure(self, proxy: Server, *flags: str) -> Sample:
        before = self.cpu_seconds(proxy)
        result = self.run(proxy, *flags)
        proxy_ns, memcached_ns = (1e9 * (end - start) / result["keys"]
                                  for start, end in zip(before, self.cpu_seconds(proxy)))
        return Sample(result["keys_per_second"], proxy_ns, memcached_ns,
                      result["latency_us"]["p99"])

    def in_rounds(self, runs: Mapping[str, Run],
                  measure: Callable[[Run], Result]) -> dict[str, list[Result]]:
        """Each run's result in each round. No run always follows the same other one."""
        results: dict[str, list[Result]] = {name: [] for name in runs}
        for _ in range(self.options.rounds):
            for name in random.sample(list(runs), len(runs)):
                results[name].append(measure(runs[name]))
        return results

    def interleave(self, runs: Runs) -> dict[str, list[Sample]]:
        for proxy, load in runs.values():
            self.warm_up(proxy, *load)
        return self.in_rounds(runs, lambda run: self.measure(run[0], *run[1]))

    def compare(self, runs: Runs) -> dict[str, Sample]:
        return {name: median(samples) for name, samples in self.interleave(runs).items()}
