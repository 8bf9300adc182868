"""Measures latency beside twemproxy's, with the gets of `fanin` offered at fixed rates."""

import statistics
from typing import Any, Optional, Sequence

from benchmarks import plots
from benchmarks.rig import Rig, make_parser, parse, print_head, print_row

RATES = [1_000, 3_000, 10_000, 20_000, 30_000, 45_000, 70_000, 100_000, 150_000]
PERCENTILES = ["p50", "p99"]


def latencies(results: Sequence[Any]) -> Optional[dict[str, float]]:
    """The medians of the rounds, or None if the rate was not sustained."""
    if statistics.median(result["unsent"] / result["requests"] for result in results) > 0.01:
        return None
    return {name: statistics.median(result["latency_us"][name] for result in results)
            for name in PERCENTILES}


def main() -> None:
    parser = make_parser("latency", __doc__, seconds=1)
    parser.add_argument("--rates", nargs="+", type=int, default=RATES, help="gets per second")
    options = parse(parser)
    with Rig(options) as rig:
        proxies = {"twemproxy": rig.twemproxy(), "carpool": rig.carpool()}
        curves: dict[str, dict[str, dict[float, float]]] = {
            percentile: {name: {} for name in proxies} for percentile in PERCENTILES}
        for proxy in proxies.values():
            rig.warm_up(proxy, "--workload=fanin")
        print_head([], ["gets/s", *(f"{name} {it} µs" for it in PERCENTILES for name in proxies)])
        for rate in options.rates:
            rounds = [{name: rig.run(proxy, "--workload=fanin", f"--rate={rate}")
                       for name, proxy in proxies.items()} for _ in range(options.rounds)]
            for name in proxies:
                for percentile, value in (latencies([it[name] for it in rounds]) or {}).items():
                    curves[percentile][name][rate] = value
            print_row(f"{rate:,}", *(f"{points[rate]:,.0f}" if rate in points else "falls behind"
                                     for curve in curves.values() for points in curve.values()))
    plots.save(options.plot, [plots.Lines(f"{percentile} latency, µs", "gets offered per second",
                                          curve, log_y=True)
                              for percentile, curve in curves.items()])


if __name__ == "__main__":
    main()
