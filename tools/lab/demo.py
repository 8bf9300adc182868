"""Runs carpool before three memcached, shows it under load, and leaves it running."""

import argparse
import signal
import subprocess
import sys
from contextlib import ExitStack, closing

from tools.lab import wire
from tools.lab.servers import Carpool, Memcached

USUAL_ADDRESS = "127.0.0.1:11311"
LOADS = {"wide": "4 clients, each asking for a page's 500 keys at a time",
         "fanin": "256 clients, each asking for one key at a time"}


def show_load(options: argparse.Namespace, proxy: Carpool, workload: str) -> None:
    print(f"\n{LOADS[workload]}:", flush=True)
    before = proxy.stats()
    subprocess.run([options.load, f"--target={proxy.address}", f"--workload={workload}",
                    f"--duration={options.seconds}s"], check=True)
    keys, requests = (proxy.stats()[name] - before[name] for name in ("cmd_get", "batches"))
    print(f"carpool merged {keys:,.0f} keys into {requests:,.0f} requests to memcached: "
          f"{keys / requests:.1f} in each.")


def show_how_to_connect(address: str) -> None:
    host, _, port = address.rpartition(":")
    print(f"\nPoint any memcached client at {address}, for example:\n"
          f"  printf 'set hello 0 0 5\\r\\nworld\\r\\nget hello\\r\\nquit\\r\\n' "
          f"| nc {host} {port}\n"
          "Ctrl-C stops everything.", flush=True)


def run(options: argparse.Namespace) -> None:
    with ExitStack() as stack:
        servers = [stack.enter_context(closing(Memcached())).address for _ in range(3)]
        pool = f"--servers={','.join(servers)}"
        listen = "" if wire.accepts(USUAL_ADDRESS) else USUAL_ADDRESS
        proxy = stack.enter_context(closing(
            Carpool(options.carpool, pool, listen=options.listen or listen)))
        print(f"Running: {options.carpool} {pool} --listen={proxy.address}")
        for workload in LOADS:
            show_load(options, proxy, workload)
        show_how_to_connect(proxy.address)
        proxy.process.wait()
        sys.exit(f"carpool has ended:\n{proxy.log()}")


def main() -> None:
    parser = argparse.ArgumentParser(prog="tools/demo", description=__doc__)
    parser.add_argument("--listen", help=f"default: {USUAL_ADDRESS}, or a free port if it is taken")
    parser.add_argument("--seconds", type=float, default=2, help="of each load")
    parser.add_argument("--carpool", default="bazel-bin/proxy/carpool", metavar="PATH")
    parser.add_argument("--load", default="bazel-bin/tools/load/carpool-load", metavar="PATH")
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, signal.default_int_handler)
    try:
        run(parser.parse_args())
    except KeyboardInterrupt:
        print("\nStopped.")
    except (RuntimeError, subprocess.CalledProcessError) as error:
        sys.exit(str(error))


if __name__ == "__main__":
    main()
