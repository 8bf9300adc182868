"""The load generator, whose verdicts the other tests and the benchmark rely on."""

import json
import subprocess

import pytest

from tests.harness.lab import LOAD
from tools.lab.wire import Port, wait_for


def run(target, *flags):
    return subprocess.run([LOAD, f"--target={target.address}", "--keys=10", "--duration=0.2s",
                           "--workload=idle", *flags], capture_output=True, text=True, timeout=60)


@pytest.mark.parametrize("workload",
                         ["idle", "fanin", "pipe", "multi", "hot", "mixed", "big", "meta"])
def test_it_counts_what_the_server_counts(lab, workload):
    server = lab.memcached()
    result = lab.load(server, f"--workload={workload}", "--keys=100", "--duration=0.2s")
    stats = server.stats()
    assert result["keys"] == stats["cmd_get"] + stats["cmd_set"] - 100 > 0
    assert 0 < result["latency_us"]["p50"] <= result["latency_us"]["p99"]


@pytest.mark.parametrize("workload, reply", [("idle", b"VALUE KEY 0 100\r\n%s\r\nEND\r\n"),
                                             ("meta", b"VA 100 f0\r\n%s\r\n")])
def test_a_wrong_value_fails_the_run(lab, workload, reply):
    def script(line, connection):
        connection.sendall(reply.replace(b"KEY", line.split()[1]) % bytes(100))

    result = run(lab.scripted(script), "--nopreload", "--json", f"--workload={workload}",
                 "--connections=1")
    assert result.returncode == 1 and json.loads(result.stdout)["wrong_values"] > 0


@pytest.mark.parametrize("workload", ["--workload=idle", "--workload=meta"])
def test_a_miss_fails_the_run_unless_it_is_allowed(lab, workload):
    server = lab.memcached()
    assert run(server, workload, "--nopreload").returncode == 1
    assert run(server, workload, "--nopreload", "--allow_misses").returncode == 0


def test_it_reconnects_after_so_many_requests_and_keeps_to_its_own_keys(lab):
    server = lab.memcached()
    result = lab.load(server, "--workload=idle", "--keys=10", "--first_key=500", "--duration=0.2s",
                      "--requests_per_connection=4")
    # A few more store the keys, and ask for these figures.
    assert 0 <= server.stats()["total_connections"] - result["requests"] // 4 < 20
    assert run(server, "--nopreload", "--first_key=500").returncode == 0
    assert run(server, "--nopreload").returncode == 1


def test_it_names_a_dead_target_and_a_bad_flag():
    port = Port()
    assert port.address in run(port).stderr
    assert "--depth" in run(port, "--depth=0").stderr


def test_at_a_fixed_rate_a_stall_counts_against_every_request_that_was_due(lab):
    server = lab.memcached()
    load = lab.start_load(server, "--workload=idle", "--keys=10", "--rate=500", "--duration=3s")
    wait_for(lambda: server.stats()["cmd_get"] > 0, "the load")
    server.freeze()
    with pytest.raises(subprocess.TimeoutExpired):
        load.wait(1)
    server.thaw()
    result = lab.finish_load(load)
    assert result["requests"] + result["unsent"] == pytest.approx(1500, abs=2)
    # A closed loop would have had one slow request.
    assert result["latency_us"]["p90"] > 300_000


def test_a_page_takes_three_rounds(lab):
    server = lab.memcached()
    relay = lab.relay(server)
    lab.load(server, "--workload=page", "--keys=5000", "--duration=0")
    result = lab.load(relay, "--workload=page", "--keys=5000", "--nopreload", "--connections=1",
                      "--duration=0.2s")
    gets = [line.split()[1:] for line in b"".join(relay.requests).splitlines()]
    assert len(gets) == 3 * result["requests"] > 0
    profile, friends, posts = gets[:3]
    assert len(profile) == 1 and len(profile) < len(friends) < len(posts)
    assert len({*profile, *friends, *posts}) == len(profile + friends + posts)
