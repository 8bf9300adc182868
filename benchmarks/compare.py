"""Measures carpool beside other proxies. docs/performance.md explains the method."""

import argparse
import json
from dataclasses import asdict
from pathlib import Path
from typing import Callable

from benchmarks import plots
from benchmarks.rig import WORKLOADS, Rig, Sample, make_parser, parse, print_head, print_row

Results = dict[str, dict[str, Sample]]


def compare(options: argparse.Namespace, workload: str) -> dict[str, Sample]:
    with Rig(options) as rig:
        # twemproxy has no meta commands, so it gets the same load as plain gets.
        runs = {"twemproxy": (rig.twemproxy(), "pipe" if workload == "meta" else workload)}
        if options.memcached_proxy:
            runs["memcached proxy"] = rig.memcached_proxy(options.memcached_proxy), workload
        runs["carpool"] = rig.carpool(), workload
        if options.replicas:
            runs["carpool, replicas"] = rig.carpool(pool="replicas"), workload
        for flags in options.variant:
            runs[f"carpool {flags}"] = rig.carpool(*flags.split()), workload
        medians = rig.compare(runs)
    return medians


def print_rows(workload: str, medians: dict[str, Sample]) -> None:
    base = medians["twemproxy"]
    for name, sample in medians.items():
        print_row(workload, name, f"{sample.keys_per_second:,.0f}",
                  f"{sample.keys_per_second / base.keys_per_second:.2f}",
                  f"{sample.proxy_ns_per_key:,.0f}",
                  f"{base.proxy_ns_per_key / sample.proxy_ns_per_key:.2f}",
                  f"{sample.memcached_ns_per_key:,.0f}", f"{sample.p99_us:,.0f}")


def draw(path: Path, results: Results) -> None:
    def panel(title: str, merit: Callable[[Sample], float]) -> plots.Bars:
        return plots.Bars(title, {
            workload: {name: merit(sample) / merit(medians["twemproxy"])
                       for name, sample in medians.items()}
            for workload, medians in results.items()})

    plots.save(path, stacked=True, panels=[
        panel("Keys per second, times twemproxy's", lambda it: it.keys_per_second),
        panel("Proxy CPU per key, times less than twemproxy's", lambda it: 1 / it.proxy_ns_per_key),
        panel("memcached's CPU per key, times less than behind twemproxy",
              lambda it: 1 / it.memcached_ns_per_key)])


def main() -> None:
    parser = make_parser("compare", __doc__, seconds=2)
    parser.epilog = "The other benchmarks are tools/bench limit, latency, incast and scaling."
    parser.add_argument("--workloads", nargs="+", choices=WORKLOADS, default=WORKLOADS)
    parser.add_argument("--replicas", action="store_true",
                        help="also measure carpool with the servers as replicas")
    parser.add_argument("--variant", action="append", default=[], metavar="FLAGS",
                        help="also measure carpool with these flags, as --variant=--linger=0")
    parser.add_argument("--memcached-proxy", metavar="PATH",
                        help="also measure this memcached's built-in proxy")
    parser.add_argument("--json", type=Path, metavar="FILE", help="write the medians here too")
    options = parse(parser)
    print_head(["workload", "proxy"],
               ["keys/s", "× twemproxy", "proxy ns/key", "× less", "memcached ns/key", "p99 µs"])
    results: Results = {}
    for workload in options.workloads:
        results[workload] = compare(options, workload)
        print_rows(workload, results[workload])
    if options.json:
        options.json.write_text(json.dumps(results, default=asdict, indent=2) + "\n")
    draw(options.plot, results)


if __name__ == "__main__":
    main()
