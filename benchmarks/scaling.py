"""Measures how carpool's CPU and memory grow at ten times the usual size of each thing."""

import argparse
import json
import subprocess
from contextlib import ExitStack, closing

from tools.lab.servers import Carpool, Memcached

USUAL = {"connections": 256, "servers": 3, "keys_per_get": 24, "value_bytes": 1000}


def measure(options: argparse.Namespace, sizes: dict[str, int]) -> tuple[float, float]:
    """Nanoseconds of CPU for each key, and megabytes resident."""
    with ExitStack() as stack:
        servers = [stack.enter_context(closing(Memcached("-m", "256"))).address
                   for _ in range(sizes["servers"])]
        proxy = stack.enter_context(closing(
            Carpool(options.carpool, f"--servers={','.join(servers)}", "--threads=1")))
        load = [options.load, f"--target={proxy.address}", "--json", "--noprogress", "--keys=10000",
                *(f"--{name}={size}" for name, size in sizes.items() if name != "servers")]
        subprocess.run([*load, "--duration=0"], check=True, stdout=subprocess.DEVNULL)
        before = proxy.cpu_seconds()
        result = json.loads(subprocess.run([*load, "--nopreload", "--duration=2s"], check=True,
                                           stdout=subprocess.PIPE).stdout)
        cpu_seconds, peak_bytes = proxy.cpu_seconds() - before, proxy.peak_bytes()
    return 1e9 * cpu_seconds / result["keys"], peak_bytes / 1e6


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--carpool", default="bazel-bin/proxy/carpool", metavar="PATH")
    parser.add_argument("--load", default="bazel-bin/tools/load/carpool-load", metavar="PATH")
    options = parser.parse_args()
    print("| ten times the | ns/key | peak MB |\n|---|--:|--:|")
    for name in "(none)", *USUAL:
        sizes = {thing: size * (10 if thing == name else 1) for thing, size in USUAL.items()}
        print("| {} | {:,.0f} | {:,.0f} |".format(name, *measure(options, sizes)), flush=True)


if __name__ == "__main__":
    main()
