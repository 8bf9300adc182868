"""Restarts one of three replicas, and measures its refill and what clients see meanwhile."""

import statistics
import time
from dataclasses import dataclass, field

from benchmarks import plots
from benchmarks.rig import Rig, make_parser, parse, print_head, print_row
from tools.lab.servers import Server
from tools.lab.wire import wait_for


@dataclass
class Phase:
    rounds: list[dict[str, float]] = field(default_factory=list)
    seconds: float = 0
    cpu_seconds: float = 0
    resident_bytes: int = 0

    def run_round(self, rig: Rig, proxy: Server, load: list[str]) -> None:
        began, cpu_seconds = time.monotonic(), proxy.cpu_seconds()
        # The generator fails on any miss.
        self.rounds.append(rig.run(proxy, *load)["latency_us"])
        self.seconds += time.monotonic() - began
        self.cpu_seconds += proxy.cpu_seconds() - cpu_seconds
        self.resident_bytes = max(self.resident_bytes, proxy.resident_bytes())

    def median(self, percentile: str) -> float:
        return statistics.median(it[percentile] for it in self.rounds)

    def quiet_p99(self) -> float:
        """The lower quartile. A shared machine's stalls can hide the refill's in the median."""
        return sorted(it["p99"] for it in self.rounds)[len(self.rounds) // 4]


def main() -> None:
    parser = make_parser("refill", __doc__, seconds=2)
    parser.add_argument("--keys", type=int, default=1_000_000)
    parser.add_argument("--rate", type=int, default=5000, help="gets a second, from 16 clients")
    parser.add_argument("--copy-rate", type=int, help="keys a second, if not carpool's default")
    parser.set_defaults(rounds=15)
    options = parse(parser)
    load = ["--workload=idle", "--connections=16", f"--keys={options.keys}",
            f"--rate={options.rate}"]
    flags = [f"--copy_rate={options.copy_rate}"] if options.copy_rate else []
    calm, refilling = Phase(), Phase()
    with Rig(options) as rig:
        proxy = rig.carpool(*flags, pool="replicas")
        wait_for(lambda: proxy.log().count("is refilled") == len(rig.servers), "the start")
        rig.warm_up(proxy, *load)
        for _ in range(options.rounds):
            calm.run_round(rig, proxy, load)
        rig.servers[0].kill()
        rig.servers[0].start()
        while not refilling.rounds or proxy.log().count("is refilled") == len(rig.servers):
            refilling.run_round(rig, proxy, load)
        for _ in range(options.rounds):
            calm.run_round(rig, proxy, load)
        if rig.servers[0].stats()["curr_items"] < options.keys:
            raise SystemExit("the replica is not whole")
    print_head(["clients see"], ["p50 µs", "p99 µs", "× calm", "quiet p99 µs", "× calm", "seconds",
                                 "proxy CPU", "proxy MB"])
    p99s: dict[str, float] = {}
    for name, phase in (("calm", calm), ("refilling", refilling)):
        p99s[name] = phase.median("p99")
        print_row(name, f"{phase.median('p50'):,.0f}", f"{p99s[name]:,.0f}",
                  f"{p99s[name] / p99s['calm']:.2f}", f"{phase.quiet_p99():,.0f}",
                  f"{phase.quiet_p99() / calm.quiet_p99():.2f}", f"{phase.seconds:.0f}",
                  f"{phase.cpu_seconds / phase.seconds:.0%}", f"{phase.resident_bytes / 1e6:.0f}")
    plots.save(options.plot, [plots.Bars("p99 of gets, µs", {"p99": p99s}, label="{:,.0f}")])


if __name__ == "__main__":
    main()
