"""Restarts one of three replicas, and measures its refill and what clients see meanwhile."""

import statistics
import time

from benchmarks import plots
from benchmarks.rig import Rig, make_parser, parse, print_head, print_row, with_error
from tools.lab.wire import wait_for

REPLICAS = 3


class Pool:
    """Full replicas behind a proxy, and what its clients have seen."""

    def __init__(self, rig: Rig, flags: list[str], load: list[str]) -> None:
        self.rig, self.load = rig, load
        self.proxy = rig.carpool(*flags, pool="replicas")
        self.rounds: list[dict[str, float]] = []
        self.seconds = self.cpu_seconds = 0.0
        self.resident_bytes = 0
        wait_for(lambda: self.refills() == REPLICAS, "the start")
        rig.warm_up(self.proxy, *load)

    def refills(self) -> int:
        return self.proxy.log().count("is refilled")

    def run_round(self) -> dict[str, float]:
        began, cpu_seconds = time.monotonic(), self.proxy.cpu_seconds()
        # The generator fails on any miss.
        latency: dict[str, float] = self.rig.run(self.proxy, *self.load)["latency_us"]
        self.seconds += time.monotonic() - began
        self.cpu_seconds += self.proxy.cpu_seconds() - cpu_seconds
        self.resident_bytes = max(self.resident_bytes, self.proxy.resident_bytes())
        return latency

    def median(self, percentile: str) -> float:
        return statistics.median(it[percentile] for it in self.rounds)

    def quiet_p99(self) -> float:
        """The lower quartile. A shared machine's stalls can hide the refill's in the median."""
        return sorted(it["p99"] for it in self.rounds)[len(self.rounds) // 4]


def refill(refilling: Pool, calm: Pool, rounds_between: int) -> None:
    """The machine's speed drifts, so the refill is frozen now and then for a round on a calm pool.

    Only that round and the one before it count. The one after it begins with the proxy's recovery.
    """
    refilling.rig.servers[0].kill()
    refilling.rig.servers[0].start()
    while not calm.rounds or refilling.refills() == REPLICAS:
        latencies = [refilling.run_round() for _ in range(rounds_between)]
        if calm.rounds and refilling.refills() > REPLICAS:
            return
        refilling.rounds.append(latencies[-1])
        refilling.proxy.freeze()
        calm.rounds.append(calm.run_round())
        refilling.proxy.thaw()


def main() -> None:
    parser = make_parser("refill", __doc__, seconds=1)
    parser.add_argument("--keys", type=int, default=1_000_000)
    parser.add_argument("--rate", type=int, default=5000, help="gets a second, from 16 clients")
    parser.add_argument("--copy-rate", type=int, help="keys a second, if not carpool's default")
    parser.epilog = "A calm round follows every --rounds of the refill."
    options = parse(parser)
    load = ["--workload=idle", "--connections=16", f"--keys={options.keys}",
            f"--rate={options.rate}"]
    flags = [f"--copy_rate={options.copy_rate}"] if options.copy_rate else []
    with Rig(options, REPLICAS) as calm_rig, Rig(options, REPLICAS) as rig:
        calm, refilling = Pool(calm_rig, flags, load), Pool(rig, flags, load)
        refill(refilling, calm, options.rounds)
        if rig.servers[0].stats()["curr_items"] < options.keys:
            raise SystemExit("the replica is not whole")
    print_head(["clients see"], ["p50 µs", "p99 µs", "× calm", "quiet p99 µs", "× calm", "seconds",
                                 "proxy CPU", "proxy MB"])
    p99s: dict[str, float] = {}
    for name, pool in (("calm", calm), ("refilling", refilling)):
        p99s[name] = pool.median("p99")
        ratios = [own["p99"] / other["p99"] for own, other in zip(pool.rounds, calm.rounds)]
        print_row(name, f"{pool.median('p50'):,.0f}", f"{p99s[name]:,.0f}", with_error(ratios),
                  f"{pool.quiet_p99():,.0f}", f"{pool.quiet_p99() / calm.quiet_p99():.2f}",
                  f"{pool.seconds:.0f}", f"{pool.cpu_seconds / pool.seconds:.0%}",
                  f"{pool.resident_bytes / 1e6:.0f}")
    plots.save(options.plot, [plots.Bars("p99 of gets, µs", {"p99": p99s}, label="{:,.0f}")])


if __name__ == "__main__":
    main()
