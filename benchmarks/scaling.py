"""Measures how carpool's CPU and memory grow with the size of each thing."""

import argparse
import resource
import statistics
import subprocess
import sys
from dataclasses import dataclass, replace

from benchmarks import plots
from benchmarks.rig import Rig, make_parser, parse, print_head, print_row
from tools.lab import wire
from tools.lab.servers import Server


@dataclass(frozen=True)
class Shape:
    connections: int = 256
    servers: int = 3
    keys_per_get: int = 1
    value_bytes: int = 100
    reactors: int = 0  # 0 is one on a core of its own; others share both cores with the load

    def load_flags(self) -> list[str]:
        return ["--workload=fanin", "--keys=20000", f"--connections={self.connections}",
                f"--keys_per_get={self.keys_per_get}", f"--value_bytes={self.value_bytes}"]


# What is varied, from which shape, and to which sizes.
SWEEPS = {
    "connections": (Shape(), [10, 100, 1_000, 10_000]),
    "servers": (Shape(), [3, 10, 30, 100]),
    "keys_per_get": (Shape(connections=64), [24, 240]),
    "value_bytes": (Shape(), [1_000, 10_000]),
    "reactors": (Shape(), [1, 2]),
}


def sample(rig: Rig, proxy: Server, shape: Shape) -> tuple[float, float, float]:
    """Keys per second, CPU per key, and keys in a batch. Connecting and closing are left out."""
    def await_keys(count: float) -> tuple[dict[str, float], float]:
        wire.wait_for(lambda: load.poll() is not None or proxy.stats()["cmd_get"] >= count, "load")
        return proxy.stats(), proxy.cpu_seconds()

    keys_before = proxy.stats()["cmd_get"]
    command = rig.load_command(proxy, *shape.load_flags(), "--nopreload", "--noprogress",
                               f"--duration={rig.options.seconds + 0.3}s")
    with subprocess.Popen(command, stdout=subprocess.DEVNULL) as load:
        first, first_cpu = await_keys(keys_before + shape.connections * shape.keys_per_get)
        try:
            load.wait(rig.options.seconds)
        except subprocess.TimeoutExpired:
            pass
        last, last_cpu = await_keys(0)
    if load.returncode != 0:
        sys.exit(f"the load failed: {shape}\n{proxy.log()}")
    keys, batches = (last[name] - first[name] for name in ("cmd_get", "batches"))
    return keys / rig.options.seconds, 1e9 * (last_cpu - first_cpu) / keys, keys / batches


def sweep(options: argparse.Namespace, name: str) -> dict[float, float]:
    """Prints a row for each size, and returns CPU per key by size."""
    base, sizes = SWEEPS[name]
    shapes = [replace(base, **{name: size}) for size in sizes]
    with Rig(options, servers=0) as rigs:
        runs = []
        for shape in shapes:
            rig = rigs.enter_context(Rig(options, shape.servers))
            proxy = rig.carpool(f"--threads={shape.reactors or 1}", "--timeout=10s",
                                "--deadline=30s", pinned=shape.reactors == 0)
            rig.warm_up(proxy, *shape.load_flags())
            runs.append((rig, proxy, shape))
        rounds = [[sample(*run) for run in runs] for _ in range(options.rounds)]
        costs: dict[float, float] = {}
        for size, (_, proxy, _), samples in zip(sizes, runs, zip(*rounds)):
            rate, costs[size], batch = (statistics.median(column) for column in zip(*samples))
            print_row(name.replace("_", " "), f"{size:,}", f"{rate:,.0f}", f"{costs[size]:,.0f}",
                      f"{batch:.1f}", f"{proxy.peak_bytes() / 1e6:.0f}")
    return costs


def main() -> None:
    parser = make_parser("scaling", __doc__, seconds=1)
    parser.add_argument("--sweeps", nargs="+", choices=list(SWEEPS), default=list(SWEEPS))
    options = parse(parser)
    most = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
    resource.setrlimit(resource.RLIMIT_NOFILE, (most, most))
    print_head(["of"], ["number", "keys/s", "proxy ns/key", "keys in a batch", "peak MB"])
    panels: list[plots.Bars | plots.Lines] = []
    for name in options.sweeps:
        costs = {f"{size:,}".replace(",000", "k"): {"carpool": cost}
                 for size, cost in sweep(options, name).items()}
        panels.append(plots.Bars(f"ns/key by\n{name.replace('_', ' ')}", costs, label="{:,.0f}"))
    plots.save(options.plot, panels)


if __name__ == "__main__":
    main()
