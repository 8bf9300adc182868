"""Measures wide gets over many servers behind a narrow link, with fixed windows and the adaptive.

It runs in network namespaces of its own, which takes root or user namespaces.
"""

import argparse
import os
import statistics
import subprocess
import sys
from pathlib import Path
from typing import Sequence

from benchmarks import plots
from benchmarks.rig import Rig, make_parser, parse, print_head, print_row
from tools.lab import wire
from tools.lab.servers import Server

NEAR, FAR = "192.0.2.1", "192.0.2.5"
NO_WINDOW = 65536


def shell(command: str, wrapper: Sequence[str] = (), text: str = "") -> None:
    subprocess.run([*wrapper, *command.split()], input=text.encode(), check=True)


def make_namespace(rig: Rig) -> tuple[int, list[str]]:
    """The pid that holds it, and the wrapper that runs a program in it."""
    holder = rig.enter_context(subprocess.Popen(["unshare", "--net", "cat"], stdin=subprocess.PIPE))
    namespace = Path(f"/proc/{holder.pid}/ns/net")
    wire.wait_for(lambda: not namespace.samefile("/proc/self/ns/net"), "a namespace")
    return holder.pid, ["nsenter", f"--net={namespace}"]


def build_link(rig: Rig, options: argparse.Namespace) -> list[str]:
    """Returns the wrapper that runs a program at the link's far end."""
    # The queue is a router's. One on the servers' own device would hold them back and lose nothing.
    router_pid, router = make_namespace(rig)
    far = make_namespace(rig)[1]
    shell("ip link set lo up")
    shell("dd status=none of=/proc/sys/net/ipv4/ip_forward", router, text="1")
    ends: list[tuple[str, str, str, list[str]]] = [
        ("near", NEAR, "192.0.2.2", []), ("far", FAR, "192.0.2.6", far)]
    for name, host, gateway, end in ends:
        shell(f"ip link add uplink type veth peer name {name} netns {router_pid}", end)
        for device, address, wrapper in ("uplink", host, end), (name, gateway, router):
            shell(f"ip address add {address}/30 dev {device}", wrapper)
            shell(f"ip link set {device} gso_max_segs 1 up", wrapper)
        algorithm = f"congctl {options.congestion}" if options.congestion else ""
        shell(f"ip route add default via {gateway} {algorithm}", end)
    shell(f"tc qdisc add dev near root tbf rate {options.rate} burst 16kb limit {options.queue}",
          router)
    return far


def start_servers(rig: Rig, options: argparse.Namespace) -> None:
    far = build_link(rig, options)
    for port in range(11211, 11211 + options.servers):
        command = [*far, *rig.server_wrapper, options.memcached, "-l", FAR, "-p", str(port),
                   "-U", "0", "-t", "1", "-u", "root"]
        rig.servers.append(rig.own(Server(command, f"{FAR}:{port}")))


def measure(options: argparse.Namespace) -> dict[int, dict[str, float]]:
    """By window, of which 0 is the adaptive one."""
    load = ["--workload=fanin", "--keys=20000", f"--connections={options.connections}",
            f"--keys_per_get={options.keys_per_get}", f"--value_bytes={options.value_bytes}"]
    with Rig(options, servers=0) as rig:
        start_servers(rig, options)
        # A lost packet must show as latency, not as an error.
        proxies = {window: rig.carpool(f"--window={window}", "--timeout=10s", "--deadline=30s")
                   for window in [*options.windows, NO_WINDOW, 0]}
        rig.warm_up(proxies[0], *load)
        rounds = [{window: rig.run(proxy, *load) for window, proxy in proxies.items()}
                  for _ in range(options.rounds)]
    return {window: {
        "keys/s": statistics.median(it[window]["keys_per_second"] for it in rounds),
        **{name: statistics.median(it[window]["latency_us"][name] for it in rounds) / 1000
           for name in ("p50", "p95", "p99")}} for window in proxies}


def main() -> None:
    parser = make_parser("incast", __doc__, seconds=1.5)
    parser.add_argument("--windows", nargs="+", type=int, default=[1, 2, 4, 8, 16, 32, 64, 300])
    parser.add_argument("--servers", type=int, default=40)
    parser.add_argument("--connections", type=int, default=24)
    parser.add_argument("--keys-per-get", type=int, default=100)
    parser.add_argument("--value-bytes", type=int, default=1000)
    parser.add_argument("--rate", default="400mbit", help="of the link, as tc spells it")
    parser.add_argument("--queue", default="64kb", help="of the link, as tc spells it")
    parser.add_argument("--congestion", metavar="NAME",
                        help="TCP's congestion control, in place of the system's")
    parser.add_argument("--isolated", action="store_true", help=argparse.SUPPRESS)
    options = parse(parser)
    if not options.isolated:
        user = [] if os.geteuid() == 0 else ["--map-root-user"]
        os.execvp("unshare", ["unshare", "--net", *user, sys.executable, "-m", "benchmarks.incast",
                              *sys.argv[1:], "--isolated"])
    results = measure(options)
    names = {0: "adaptive", NO_WINDOW: "none"}
    print_head(["window"], ["keys/s", "p50 ms", "p95 ms", "p99 ms"])
    for window, figures in results.items():
        print_row(names.get(window, window), f"{figures['keys/s']:,.0f}",
                  *(f"{figures[name]:.1f}" for name in ("p50", "p95", "p99")))
    plots.save(options.plot, [
        plots.Lines(f"{percentile} latency, ms", "fixed window, keys for each server",
                    {"fixed": {window: results[window][percentile] for window in options.windows}},
                    {name: results[window][percentile] for window, name in names.items()})
        for percentile in ("p50", "p95")])


if __name__ == "__main__":
    main()
