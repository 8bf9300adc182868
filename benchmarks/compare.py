"""Measures carpool beside other proxies. docs/performance.md explains the method."""

import argparse
import json
import os
import statistics
import subprocess
import sys
import tempfile
from contextlib import ExitStack, closing
from dataclasses import asdict, astuple, dataclass
from pathlib import Path
from typing import Sequence

from benchmarks.peers import MemcachedProxy, Twemproxy
from tools.lab.servers import Carpool, Memcached, Server

WORKLOADS = ["idle", "fanin", "pipe", "multi", "hot", "mixed", "big"]


@dataclass
class Sample:
    keys_per_second: float
    proxy_ns_per_key: float
    memcached_ns_per_key: float
    p99_us: float


def median(samples: Sequence[Sample]) -> Sample:
    return Sample(*(statistics.median(column) for column in zip(*map(astuple, samples))))


def on_core(index: int) -> list[str]:
    return ["taskset", "-c", str(sorted(os.sched_getaffinity(0))[index])]


def run_load(options: argparse.Namespace, proxy: Server, *flags: str) -> str:
    """The generator fails on any miss, error or wrong value, and the benchmark with it."""
    command = [*on_core(1), options.load, f"--target={proxy.address}", "--json", "--noprogress"]
    return subprocess.run([*command, *flags], check=True, stdout=subprocess.PIPE, text=True).stdout


def measure(options: argparse.Namespace, workload: str, proxy: Server,
            servers: Sequence[Server]) -> Sample:
    def cpu_seconds() -> tuple[float, float]:
        return proxy.cpu_seconds(), sum(server.cpu_seconds() for server in servers)

    before = cpu_seconds()
    result = json.loads(run_load(options, proxy, f"--workload={workload}", "--nopreload",
                                 f"--duration={options.seconds}s"))
    proxy_ns, memcached_ns = (1e9 * (end - start) / result["keys"]
                              for start, end in zip(before, cpu_seconds()))
    return Sample(result["keys_per_second"], proxy_ns, memcached_ns, result["latency_us"]["p99"])


def start_proxies(options: argparse.Namespace, addresses: Sequence[str],
                  stack: ExitStack) -> dict[str, Server]:
    folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
    listed = ",".join(addresses)
    proxies: dict[str, Server] = {}

    def add(name: str, proxy: Server) -> None:
        proxies[name] = stack.enter_context(closing(proxy))

    add("twemproxy", Twemproxy(addresses, folder, on_core(0)))
    if options.memcached_proxy:
        add("memcached proxy",
            MemcachedProxy(options.memcached_proxy, addresses, folder, on_core(0)))
    add("carpool", Carpool(options.carpool, f"--servers={listed}", wrapper=on_core(0)))
    if options.replicas:
        add("carpool, replicas",
            Carpool(options.carpool, f"--replicas={listed}", wrapper=on_core(0)))
    for flags in options.variant:
        add(f"carpool {flags}",
            Carpool(options.carpool, f"--servers={listed}", *flags.split(), wrapper=on_core(0)))
    return proxies


def compare(options: argparse.Namespace, workload: str) -> dict[str, Sample]:
    """The medians of interleaved rounds, on servers started for this workload."""
    with ExitStack() as stack:
        # As a batch process it does not preempt the load generator at every request, which a
        # server on its own machine never does.
        wrapper = [*on_core(1), "chrt", "-b", "0"]
        servers = [stack.enter_context(closing(
            Memcached("-m", "1024", binary=options.memcached, wrapper=wrapper, udp=True)))
            for _ in range(3)]
        proxies = start_proxies(options, [server.address for server in servers], stack)
        # Each proxy places the keys in its own way.
        for proxy in proxies.values():
            run_load(options, proxy, f"--workload={workload}", "--duration=0.5s")
        rounds = [{name: measure(options, workload, proxy, servers)
                   for name, proxy in proxies.items()} for _ in range(options.rounds)]
    return {name: median([samples[name] for samples in rounds]) for name in proxies}


def print_rows(workload: str, medians: dict[str, Sample]) -> None:
    base = medians["twemproxy"]
    for name, sample in medians.items():
        print(f"| {workload} | {name} | {sample.keys_per_second:,.0f} "
              f"| {sample.keys_per_second / base.keys_per_second:.2f} "
              f"| {sample.proxy_ns_per_key:,.0f} "
              f"| {base.proxy_ns_per_key / sample.proxy_ns_per_key:.2f} "
              f"| {sample.memcached_ns_per_key:,.0f} | {sample.p99_us:,.0f} |", flush=True)


def parse_options() -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="tools/bench", description=__doc__)
    parser.add_argument("--workloads", nargs="+", choices=WORKLOADS, default=WORKLOADS)
    parser.add_argument("--rounds", type=int, default=5)
    parser.add_argument("--seconds", type=float, default=2, help="of each proxy in each round")
    parser.add_argument("--replicas", action="store_true",
                        help="also measure carpool with the servers as replicas")
    parser.add_argument("--variant", action="append", default=[], metavar="FLAGS",
                        help="also measure carpool with these flags, as --variant=--linger=0")
    parser.add_argument("--memcached", default="memcached", metavar="PATH", help="the servers")
    parser.add_argument("--memcached-proxy", metavar="PATH",
                        help="also measure this memcached's built-in proxy")
    parser.add_argument("--carpool", default="bazel-bin/proxy/carpool", metavar="PATH")
    parser.add_argument("--load", default="bazel-bin/tools/load/carpool-load", metavar="PATH")
    parser.add_argument("--json", type=Path, metavar="FILE", help="write the medians here too")
    options = parser.parse_args()
    if options.rounds < 1 or options.seconds <= 0:
        parser.error("--rounds and --seconds must be positive")
    return options


def main() -> None:
    options = parse_options()
    if len(os.sched_getaffinity(0)) < 2:
        sys.exit("the benchmark needs two cores")
    print("| workload | proxy | keys/s | × twemproxy | proxy ns/key | × less | memcached ns/key "
          "| p99 µs |\n|---|---|--:|--:|--:|--:|--:|--:|", flush=True)
    results = {}
    for workload in options.workloads:
        results[workload] = compare(options, workload)
        print_rows(workload, results[workload])
    if options.json:
        options.json.write_text(json.dumps(results, default=asdict, indent=2) + "\n")


if __name__ == "__main__":
    main()
