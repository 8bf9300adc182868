"""The names that scripts may rely on, as a running carpool shows them."""

import json
import re

from tools.lab import wire


def start(lab):
    """A carpool that has every kind of metric."""
    cold, warm = lab.memcacheds(2)
    pools = {"cold": {"servers": [cold], "warm_from": "warm"}, "warm": {"replicas": [warm]}}
    proxy = lab.configured(pools, "--admin=127.0.0.1:0", "--twemproxy_stats=127.0.0.1:0")
    proxy.addresses = {cold.address, warm.address}
    return proxy


def metrics(proxy):
    """Each with the names of its labels."""
    samples = re.findall(r"^(\w+)(\S*) ", proxy.http("/metrics")[1], re.M)
    return {" ".join([name, *re.findall(r'(\w+)="', labels)]) for name, labels in samples}


def stats_fields(lab, proxy):
    fields = set()
    for command in ["stats", "stats settings", "stats servers", "stats pools", "stats reactors"]:
        reply = lab.client(proxy).talk(command + "\r\n").decode()
        fields |= {f"{command}: {name.split(':')[-1]}" for name in re.findall(r"STAT (\S+)", reply)}
    with wire.connect(re.search(r"twemproxy's statistics are on (\S+)", proxy.log())[1]) as port:
        report = json.loads(port.makefile().read())
    server = next(it for name, it in report["cold"].items() if name in proxy.addresses)
    names = {*report, *report["cold"], *server} - proxy.addresses
    return fields | {f"twemproxy_stats: {name}" for name in names}
