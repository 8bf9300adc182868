"""Host names, from a real DNS server."""

import pytest

from tests.harness.dns import Dnsmasq, FlakyResolver
from tools.lab.wire import Port, wait_for


@pytest.fixture
def dns(lab):
    return lab.own(Dnsmasq(lab.folder))


@pytest.fixture
def twins(lab):
    """Two servers with one port number, each of which holds its own address under "who"."""
    first = lab.memcached()
    second = lab.memcached(port=Port("127.0.0.2", first.port.number))
    for server in first, second:
        lab.client(server).set("who", server.port.host)
    return first, second


def test_traffic_follows_a_name_that_appears_and_moves(lab, dns, twins):
    proxy = lab.configured(
        {"named": {"servers": f"cache.test:{twins[0].port.number}"},
         "fixed": {"servers": lab.memcached()}},
        routes=[{"pool": "named"}, {"prefix": "fixed", "pool": "fixed"}],
        dns_server=dns.address, dns_refresh="20ms")
    client = lab.client(proxy)
    assert client.ask("get who") == b"SERVER_ERROR server unavailable"
    assert client.set("fixed", b"v") == b"STORED"

    for ip in ["127.0.0.1", "127.0.0.2"]:
        dns.publish({"cache.test": [ip]})
        wait_for(lambda: ip.encode() in client.talk("get who\r\n"), f"traffic to reach {ip}")

    dns.publish({})
    proxy.await_log("cannot resolve cache.test", count=2)
    assert client.get("who") == b"127.0.0.2"


def test_a_silent_resolver_holds_up_no_other_pool(lab, dns):
    dns.freeze()
    proxy = lab.configured(
        {"named": {"servers": "cache.test"}, "fixed": {"servers": lab.memcached()}},
        routes=[{"pool": "fixed"}, {"prefix": "named", "pool": "named"}], dns_server=dns.address)
    assert lab.client(proxy).set("k", b"v") == b"STORED"


def test_one_name_can_stand_for_all_its_addresses(lab, dns, twins):
    dns.publish({"cache.test": ["127.0.0.1", "127.0.0.2"]})
    proxy = lab.configured({"main": {"servers": f"dns+cache.test:{twins[0].port.number}"}},
                           "--nomigrate", dns_server=dns.address, dns_refresh="20ms")
    wait_for(lambda: all(proxy.stats("servers").get(f"{server.address}:up") for server in twins),
             "both servers")
    client = lab.client(proxy)
    values = {f"k{i}": b"v" for i in range(100)}
    client.set_many(values)
    on_second = lab.client(twins[1]).get_many(values)
    assert 20 < len(on_second) < 80

    dns.publish({"cache.test": ["127.0.0.2"]})
    wait_for(lambda: proxy.stats("pools")["main:servers"] == 1, "the first server to go")
    assert client.get_many(values) == on_second


def test_half_an_answer_does_not_replace_a_whole_one(lab, dns, twins):
    dns.publish({"cache.test": ["127.0.0.1", "::1"]})
    resolver = lab.own(FlakyResolver(dns))
    proxy = lab.configured({"main": {"replicas": f"dns+cache.test:{twins[0].port.number}"}},
                           dns_server=resolver.address, dns_refresh="20ms")
    proxy.await_log("cache.test resolves to 127.0.0.1 ::1")
    resolver.fails_ipv4 = True
    proxy.await_log("cannot resolve cache.test")
    proxy.await_log("resolves to")
    assert proxy.log().count("resolves to") == 1
    resolver.fails_ipv4 = False
    dns.publish({"cache.test": ["::1"]})
    proxy.await_log("cache.test resolves to ::1")


def test_a_change_to_resolv_conf_is_followed(lab, dns, twins):
    dns.publish({"cache.one.test": ["127.0.0.1"], "cache.two.test": ["127.0.0.2"]})
    conf = lab.folder / "resolv.conf"
    conf.write_text("search one.test\n")
    proxy = lab.carpool(
        f"--servers=cache:{twins[0].port.number}", f"--dns_server={dns.address}",
        "--dns_refresh=20ms", wrapper=["unshare", "--map-root-user", "--mount", "sh", "-c",
                                       f'mount --bind {conf} /etc/resolv.conf && exec "$@"', "-"])
    proxy.await_log("cache resolves to 127.0.0.1")
    conf.write_text("search two.test\n")
    proxy.await_log("cache resolves to 127.0.0.2")
