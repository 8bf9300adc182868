"""Measures the memory that idle client connections cost carpool."""

import argparse
import resource
from contextlib import ExitStack, closing

from tools.lab import wire
from tools.lab.servers import Carpool, Memcached


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--connections", type=int, default=10_000)
    parser.add_argument("--carpool", default="bazel-bin/proxy/carpool", metavar="PATH")
    options = parser.parse_args()
    most = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
    resource.setrlimit(resource.RLIMIT_NOFILE, (most, most))

    with ExitStack() as stack:
        server = stack.enter_context(closing(Memcached()))
        proxy = stack.enter_context(closing(
            Carpool(options.carpool, f"--servers={server.address}", "--threads=2")))
        before = proxy.resident_bytes()
        for number in range(options.connections):
            connection = stack.enter_context(wire.connect(proxy.address))
            connection.sendall(b"get k%d\r\n" % number)
            if (reply := connection.recv(100)) != b"END\r\n":
                raise SystemExit(f"connection {number} was answered with {reply!r}")
        after = proxy.resident_bytes()
    print(f"{before / 1e6:.1f} MB resident with no clients, and {after / 1e6:.1f} MB with "
          f"{options.connections:,} that have each made one request")


if __name__ == "__main__":
    main()
