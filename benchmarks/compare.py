"""Measures carpool beside other proxies. docs/reference/performance.md explains the method."""

import argparse
import json
import statistics
from dataclasses import asdict, replace
from pathlib import Path

from benchmarks import plots
from benchmarks.rig import Rig, Sample, add_peers, make_parser, median, parse
from benchmarks.rig import print_head, print_row, print_versions, with_error
from benchmarks.shapes import ROWS, Shape, draw_shape, parse_shape

Rounds = dict[str, list[Sample]]  # by proxy
Results = dict[str, Rounds]  # by workload


def measure_pool(options: argparse.Namespace, shape: Shape) -> Rounds:
    with Rig(options, shape.servers, shape.round_trip_us) as rig:
        proxies = rig.proxies()
        if options.replicas:
            proxies["carpool, replicas"] = rig.carpool(pool="replicas")
        if options.pool_route:
            proxies["carpool, PoolRoute"] = rig.carpool_as_mcrouter()
        for flags in options.variant:
            proxies[f"carpool {flags}"] = rig.carpool(*flags.split())
        # Two peers have no meta commands, so they get the same load as plain gets.
        plain = replace(shape, workload="pipe") if shape.workload == "meta" else shape
        rounds = rig.interleave({
            name: (proxy, (plain if name in ("twemproxy", "mcrouter") else shape).load)
            for name, proxy in proxies.items()})
    return rounds


def compare(options: argparse.Namespace, shape: Shape) -> Rounds:
    """A pool's ports decide where hot keys fall, which more rounds on it never even out."""
    pools = [measure_pool(options, shape) for _ in range(options.pools)]
    return {name: [sample for rounds in pools for sample in rounds[name]] for name in pools[0]}


def over_best_peer(rounds: Rounds, name: str, figure: str) -> list[float]:
    """Round by round, since a shared machine's speed drifts by more than proxies differ."""
    own = [getattr(sample, figure) for sample in rounds[name]]
    series = [[mine / getattr(sample, figure) for mine, sample in zip(own, samples)]
              for peer, samples in rounds.items() if not peer.startswith("carpool")]
    least_favourable = min if figure == "keys_per_second" else max
    return least_favourable(series, key=statistics.median)


def ratios(rounds: Rounds, name: str) -> tuple[float, float, float]:
    """Times the keys/s, times less CPU and times the p99 of whichever peer is best at each."""
    speed, cost, tail = (statistics.median(over_best_peer(rounds, name, figure))
                         for figure in ("keys_per_second", "proxy_ns_per_key", "p99_us"))
    return speed, 1 / cost, tail


def print_rows(workload: str, rounds: Rounds) -> None:
    for name, samples in rounds.items():
        sample = median(samples)
        thrift, tail = (f"{ratio:.2f}" for ratio in ratios(rounds, name)[1:])
        speed = with_error(over_best_peer(rounds, name, "keys_per_second"))
        print_row(workload, name, f"{sample.keys_per_second:,.0f}", speed,
                  f"{sample.proxy_ns_per_key:,.0f}", thrift, f"{sample.p99_us:,.0f}", tail,
                  f"{sample.memcached_ns_per_key:,.0f}")


def print_means(results: Results) -> None:
    for name in next(iter(results.values())):
        speed, thrift, tail = (f"{statistics.geometric_mean(column):.2f}" for column
                               in zip(*(ratios(rounds, name) for rounds in results.values())))
        print_row("geometric mean", name, "", speed, "", thrift, "", tail, "")


def draw(path: Path, results: Results) -> None:
    titles = ["Keys per second, times the best peer's",
              "Proxy CPU per key, times less than the best peer's"]
    # A shape that is spelled out is too long for a label, so it goes by its place in the table.
    by_label = {f"#{place}" if "=" in workload else workload: rounds
                for place, (workload, rounds) in enumerate(results.items(), 1)}
    plots.save(path, stacked=True, panels=[
        plots.Bars(title, {label: {name: ratios(rounds, name)[column] for name in rounds}
                           for label, rounds in by_label.items()}, labelled="carpool")
        for column, title in enumerate(titles)])


def main() -> None:
    parser = make_parser("compare", __doc__, seconds=1)
    parser.epilog = ("The other benchmarks are tools/bench limit, trips, isolation, latency, "
                     "incast, scaling and refill.")
    parser.add_argument("--workloads", nargs="+", default=[], metavar="SHAPE",
                        help=f"of {', '.join(ROWS)} (the default), meta, or one of your own, such "
                        "as servers=8,round_trip_us=500,connections=14,keys_per_get=40")
    parser.add_argument("--random", nargs="+", type=int, default=[], metavar="SEED",
                        help="a shape drawn from each seed")
    parser.add_argument("--replicas", action="store_true",
                        help="also measure carpool with the servers as replicas")
    parser.add_argument("--pool-route", action="store_true",
                        help="also measure carpool with mcrouter's file for the same servers")
    parser.add_argument("--variant", action="append", default=[], metavar="FLAGS",
                        help="also measure carpool with these flags, as --variant=--linger=0")
    parser.add_argument("--pools", type=int, default=1, metavar="N",
                        help="run the rounds on each of N new pools, which place the keys anew")
    add_peers(parser)
    parser.add_argument("--json", type=Path, metavar="FILE", help="write the medians here too")
    options = parse(parser)
    if options.pools < 1:
        parser.error("--pools must be positive")
    try:
        shapes = {name: parse_shape(name)
                  for name in [*options.workloads, *map(draw_shape, options.random)] or ROWS}
    except ValueError as error:
        parser.error(str(error))
    print_versions(options)
    print_head(["workload", "proxy"], ["keys/s", "× best peer", "proxy ns/key", "× less", "p99 µs",
                                       "× best peer", "memcached ns/key"])
    results: Results = {}
    for name, shape in shapes.items():
        results[name] = compare(options, shape)
        print_rows(name, results[name])
    if len(results) > 1:
        print_means(results)
    if options.json:
        medians = {workload: {name: asdict(median(samples)) for name, samples in rounds.items()}
                   for workload, rounds in results.items()}
        options.json.write_text(json.dumps(medians, indent=2) + "\n")
    draw(options.plot, results)


if __name__ == "__main__":
    main()
