"""Measures a small get while eight clients read huge values from the same server."""

import json
import statistics
import subprocess
import sys

from benchmarks import plots
from benchmarks.rig import Rig, add_peers, make_parser, parse
from benchmarks.rig import print_head, print_row, print_versions
from tools.lab.servers import Server

# At a fixed rate, since a closed loop would take most of its samples in the quiet moments.
SMALL = ["--workload=idle", "--keys=1000", "--connections=16", "--rate=100"]
HUGE = ["--workload=idle", "--connections=8", "--keys_per_get=8", "--value_bytes=800000",
        "--keys=200", "--first_key=1000"]


def sample(rig: Rig, target: Server) -> tuple[float, float, float]:
    """The small get's median and p95 in µs, and the huge values read in a second."""
    command = rig.load_command(target, *HUGE, "--nopreload", "--noprogress",
                               f"--duration={rig.options.seconds + 0.3}s")
    with subprocess.Popen(command, stdout=subprocess.PIPE) as readers:
        small = rig.run(target, *SMALL)["latency_us"]
        report = readers.communicate()[0]
    if readers.returncode != 0:
        sys.exit(f"the load failed\n{target.log()}")
    return small["p50"], small["p95"], json.loads(report)["keys_per_second"]


def main() -> None:
    parser = make_parser("isolation", __doc__, seconds=2)
    add_peers(parser)
    options = parse(parser)
    print_versions(options)
    with Rig(options, servers=1) as rig:
        targets = {"no proxy": rig.servers[0], **rig.proxies()}
        for target in targets.values():
            rig.warm_up(target, *SMALL)
            rig.warm_up(target, *HUGE)
        rounds = rig.in_rounds(targets, lambda target: sample(rig, target))
    medians = {name: [statistics.median(column) for column in zip(*samples)]
               for name, samples in rounds.items()}
    print_head(["through"], ["small get p50 µs", "× no proxy", "p95 µs", "huge values/s"])
    for name, (p50, p95, huge) in medians.items():
        print_row(name, f"{p50:,.0f}", f"{p50 / medians['no proxy'][0]:.2f}", f"{p95:,.0f}",
                  f"{huge:,.0f}")
    plots.save(options.plot, [plots.Bars(
        "A small get beside readers of huge values, µs",
        {"p50": {name: it[0] for name, it in medians.items()}}, label="{:,.0f}")])


if __name__ == "__main__":
    main()
