"""Measures carpool beside the floor: its own client side, answering at once with no upstream."""

from benchmarks import plots
from benchmarks.rig import PROXY_CORE, Rig, make_parser, on_core, parse
from benchmarks.rig import print_head, print_row
from benchmarks.shapes import NAMED
from tools.lab import wire
from tools.lab.servers import Server


class Floor(Server):
    def __init__(self, binary: str, workload: str) -> None:
        self.port = wire.Port()
        super().__init__([*on_core(PROXY_CORE), binary, str(self.port.number), workload],
                         self.port.address)


def main() -> None:
    parser = make_parser("limit", __doc__, seconds=1)
    parser.add_argument("--workloads", nargs="+", choices=NAMED,
                        default=["fanin", "pipe", "multi", "hot"])
    parser.add_argument("--floor", default="bazel-bin/benchmarks/floor", metavar="PATH")
    options = parse(parser)
    print_head(["workload"], ["floor ns/key", "carpool ns/key", "× the floor"])
    costs = {}
    for workload in options.workloads:
        shape = NAMED[workload]
        with Rig(options, shape.servers, shape.round_trip_us) as rig:
            proxies = {"floor": rig.own(Floor(options.floor, shape.workload)),
                       "carpool": rig.carpool()}
            medians = rig.compare({name: (proxy, shape.load) for name, proxy in proxies.items()})
        costs[workload] = {name: sample.proxy_ns_per_key for name, sample in medians.items()}
        floor, carpool = costs[workload].values()
        print_row(workload, f"{floor:,.0f}", f"{carpool:,.0f}", f"{carpool / floor:.2f}")
    plots.save(options.plot, [plots.Bars("CPU per key, ns", costs, label="{:,.0f}")])


if __name__ == "__main__":
    main()
