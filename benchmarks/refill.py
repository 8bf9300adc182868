"""Restarts one of three replicas, and measures its refill and what clients see meanwhile."""

import statistics
import time

from benchmarks import plots
from benchmarks.rig import Rig, make_parser, parse, print_head, print_row
from tools.lab.servers import Server
from tools.lab.wire import wait_for


def cpu_share(proxy: Server, cpu_seconds: float, since: float) -> str:
    return f"{(proxy.cpu_seconds() - cpu_seconds) / (time.monotonic() - since):.0%}"


def main() -> None:
    parser = make_parser("refill", __doc__, seconds=2)
    parser.add_argument("--keys", type=int, default=1_000_000)
    parser.add_argument("--rate", type=int, default=5000, help="gets a second, from 16 clients")
    parser.add_argument("--copy-rate", type=int, default=10_000)
    options = parse(parser)
    load = ["--workload=idle", "--connections=16", f"--keys={options.keys}",
            f"--rate={options.rate}"]
    print_head(["clients see"], ["p50 µs", "p99 µs", "× calm", "seconds", "proxy CPU", "proxy MB"])
    p99s: dict[str, float] = {}
    with Rig(options) as rig:
        proxy = rig.carpool(f"--copy_rate={options.copy_rate}", pool="replicas")
        wait_for(lambda: proxy.log().count("is refilled") == len(rig.servers), "the start")
        rig.warm_up(proxy, *load)
        for name in ("calm", "refilling"):
            if name == "refilling":
                rig.servers[0].kill()
                rig.servers[0].start()
            began, cpu_seconds, resident = time.monotonic(), proxy.cpu_seconds(), 0
            samples: list[dict[str, float]] = []
            while not samples or (len(samples) < options.rounds if name == "calm" else
                                  proxy.log().count("is refilled") == len(rig.servers)):
                # The generator fails on any miss.
                samples.append(rig.run(proxy, *load)["latency_us"])
                resident = max(resident, proxy.resident_bytes())
            p50, p99s[name] = (statistics.median(it[key] for it in samples)
                               for key in ("p50", "p99"))
            print_row(name, f"{p50:,.0f}", f"{p99s[name]:,.0f}", f"{p99s[name] / p99s['calm']:.2f}",
                      f"{time.monotonic() - began:.0f}", cpu_share(proxy, cpu_seconds, began),
                      f"{resident / 1e6:.0f}")
        if rig.servers[0].stats()["curr_items"] < options.keys:
            raise SystemExit("the replica is not whole")
    plots.save(options.plot, [plots.Bars("p99 of gets, µs", {"p99": p99s}, label="{:,.0f}")])


if __name__ == "__main__":
    main()
