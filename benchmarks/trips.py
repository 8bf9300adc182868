"""Measures how many round trips to the servers one burst of a new connection takes."""

import statistics

from benchmarks import plots
from benchmarks.rig import Rig, add_peers, make_parser, parse
from benchmarks.rig import print_head, print_row, print_versions

BURSTS = {
    "get of 450 keys": ["--keys_per_get=450", "--requests_per_connection=1"],
    "get of 1,800 keys": ["--keys_per_get=1800", "--requests_per_connection=1"],
    "450 gets": ["--depth=450", "--requests_per_connection=450"],
    "450 sets": ["--depth=450", "--requests_per_connection=450", "--set_percent=100"],
}


def main() -> None:
    parser = make_parser("trips", __doc__, seconds=0.5)
    parser.add_argument("--round-trip-ms", type=int, default=20)
    add_peers(parser)
    options = parse(parser)
    print_versions(options)
    round_trip_us = 1000 * options.round_trip_ms
    trips: dict[str, dict[str, float]] = {}
    with Rig(options, round_trip_us=round_trip_us) as rig:
        proxies = rig.proxies()
        for proxy in proxies.values():
            rig.warm_up(proxy, "--workload=idle", "--keys=10000")
        print_head(["burst"], list(proxies))
        for burst, flags in BURSTS.items():
            rounds = [{name: rig.run(proxy, "--workload=idle", "--keys=10000", *flags)
                       for name, proxy in proxies.items()} for _ in range(options.rounds)]
            # A pipelined burst is over when its slowest requests are.
            percentile = "p50" if burst.startswith("get of") else "p95"
            trips[burst] = {name: statistics.median(it[name]["latency_us"][percentile]
                                                    for it in rounds) / round_trip_us
                            for name in proxies}
            print_row(burst, *(f"{count:.2f}" for count in trips[burst].values()))
    plots.save(options.plot, [plots.Bars("Time for a burst, in round trips", trips)])


if __name__ == "__main__":
    main()
