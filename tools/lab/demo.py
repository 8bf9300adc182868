"""Runs carpool before three memcached, shows it under load, and leaves it running."""

import argparse
import signal
import subprocess
import sys
from contextlib import ExitStack, closing

from tools.lab import wire
from tools.lab.servers import Carpool, Memcached

USUAL_ADDRESS = "127.0.0.1:11311"


def show_load(options: argparse.Namespace, proxy: Carpool) -> None:
    print("\n256 clients, each asking for one key at a time:", flush=True)
    subprocess.run([options.load, f"--target={proxy.address}", "--workload=fanin",
                    f"--duration={options.seconds}s"], check=True)
    stats = proxy.stats()
    print(f"carpool merged {stats['cmd_get']:,.0f} gets into {stats['batches']:,.0f} requests to "
          f"memcached: {stats['cmd_get'] / stats['batches']:.1f} in each.")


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
        show_load(options, proxy)
        show_how_to_connect(proxy.address)
        proxy.process.wait()
        sys.exit(f"carpool has ended:\n{proxy.log()}")


def main() -> None:
    parser = argparse.ArgumentParser(prog="tools/demo", description=__doc__)
    parser.add_argument("--listen", help=f"default: {USUAL_ADDRESS}, or a free port if it is taken")
    parser.add_argument("--seconds", type=float, default=3, help="of load")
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
