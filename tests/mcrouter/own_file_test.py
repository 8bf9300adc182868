"""The routes that stand for mcrouter's handles, as carpool's own file writes them."""

import pytest

from tests.mcrouter.stand_in import run

COPIES = ", r: {type: error_failover, children: a, order: random}, copies: {replicas: [r, b]}"


@pytest.mark.parametrize("route,message", [
    ("type: fan_out, children: [a, b], reply: best", "reply: expected worst, fastest"),
    ("type: by_command, default: a", "'commands' is missing"),
    ("type: by_command, commands: {mg: a}", "'mg' is not one of get, gets"),
    ("type: by_command, commands: {get: a, 'set, get': b}", "get is listed twice"),
    ("type: error_failover, children: a, errors: tko", "expected down, timeout"),
    ("type: error_failover, children: a, salt: s", "this needs 'order: by_host'"),
    ("type: hash, children: [a, b], weights: [1]", "give one for each child"),
    ("type: routing_prefix, prefixes: {/a/b/: a}, default: /c/d/", "not among 'prefixes'"),
    ("type: shadow, children: [a, b], fraction: [0.5, 0.1]", "fraction: '0.1'"),
    ("type: rate_limit, children: a, limits: {burst: 5}", "'rate' is missing"),
    ("type: ttl, children: a, set: 1, max: 2", "give either 'set' or 'max'"),
    ('type: error, message: "two\\nlines"', "expected one short line"),
    ("type: fan_out, children: [a, b], leases: true", "leases cannot work through"),
    ("type: warm_up, children: [{type: fan_out, children: a}, b]", "a warm-up cannot work"),
    ("pool: copies", "replicas cannot work through an error_failover in random order"),
])
def test_a_bad_route_is_refused(lab, route, message):
    path = lab.folder / "carpool.yaml"
    path.write_text("pools: {a: {servers: '127.0.0.1:1'}, b: {servers: '127.0.0.1:2'}" +
                    COPIES * ("copies" in route) + "}\n"
                    f"routes: [{{{route}}}]")
    done = run("--check", f"--config={path}")
    assert done.returncode == 1
    assert message in done.stderr


def test_a_value_larger_than_a_server_takes_is_stored_in_chunks_by_ch3(lab):
    servers = ", ".join(f"'{server.address}'" for server in lab.memcacheds(2))
    path = lab.folder / "carpool.yaml"
    path.write_text(f"pools: {{a: {{servers: [{servers}], distribution: ch3, timeout: 20s}}}}\n"
                    "routes: [{type: big_values, children: a}]")
    client = lab.client(lab.carpool(f"--config={path}"))
    value = bytes(range(251)) * 20_000
    assert client.set("k", value, flags=3) == b"STORED"
    assert client.meta("mg k v f") == ("VA", {"f": "3"}, value)
    assert client.get("k") == value
