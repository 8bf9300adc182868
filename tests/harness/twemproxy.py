"""The real twemproxy, as a server."""

from tools.lab import wire
from tools.lab.servers import Server


def twemproxy(lab, servers):
    port, stats = lab.own(wire.Port()), lab.own(wire.Port())
    path = lab.folder / f"nutcracker{port.number}.yml"
    path.write_text(f"main:\n  listen: {port.address}\n  servers:\n"
                    + "".join(f"  - {server.address}:1\n" for server in servers))
    return lab.own(Server(["nutcracker", "-c", str(path), "-o", f"{path}.log", "-a", stats.host,
                           "-s", str(stats.number)], port.address))
