"""Flags and files as people write them, and as programs save them."""

import os
import resource
import signal
import subprocess

import pytest

from tests.harness.lab import CARPOOL, SANITIZED
from tools.lab.wire import wait_for

POOL = "pools:\n  main:\n    servers: [a]\n"
TWEMPROXY = "{}:\n  listen: 127.0.0.1:{}\n  servers: ['127.0.0.1:1:1']\n"
IN_FORCE = "the new configuration is in force"


def run(*flags):
    def limit():
        resource.setrlimit(resource.RLIMIT_CPU, (60, 60))
        if not SANITIZED:
            resource.setrlimit(resource.RLIMIT_AS, (1 << 30, 1 << 30))

    return subprocess.run([CARPOOL, *flags], capture_output=True, text=True, preexec_fn=limit,
                          env={**os.environ, "HOME": "/home/me", "CACHE": "c9"})


def check(lab, text, *flags, flag="--config"):
    (lab.folder / "c.yaml").write_text(text)
    return run("--check", f"{flag}={lab.folder}/c.yaml", *flags)


def bomb():
    return "a0: &a0 [x, x]\n" + "".join(
        f"a{n}: &a{n} [*a{n - 1}, *a{n - 1}]\n" for n in range(1, 60)) + POOL


@pytest.mark.parametrize("text, complaint", [
    ('{\n"pools": {"main": {"servers": "a"}}\n},\n', ":3: not valid YAML: a stray comma"),
    (",", ":1: not valid YAML: a stray comma"),
    ("[" * 1_000_000, ":1: too many brackets"),
    ("[" + "a," * 1_000_000, ":1: the file has more than 300,000 values"),
    (bomb(), "more than 300,000 values"),
    ("pools: &p {main: {<<: *p}}", ":1: an alias stands inside its own anchor"),
    (POOL + "state_dir: ${UNSET}", ":4: state_dir: the environment has no variable UNSET"),
    (POOL + "state_dir: ${A:-b}", ":4: state_dir: write a variable as ${NAME}"),
    (POOL + "timeout: 1s", ":4: 'timeout' belongs in a pool"),
    (POOL + "  timeout: 1s", ":4: timeout: this belongs in a pool"),
    (POOL + "    threads: 2", ":4: 'threads' belongs at the top level"),
    (POOL + "    leases: true", ":4: 'leases' belongs in a route"),
    (TWEMPROXY.format("web", 1), "give it as --twemproxy_config"),
    ('// ours\n{"pools": {"A": {"servers": ["a:1"]}}, "route": "PoolRoute|A"}', "mcrouter's file"),
    ("pools:\n  main:\n    servers:\n    - [::1]:11211\n",
     ':4: YAML needs quotes round this value: write "[::1]:11211"'),
    ("pools: {main: {servers: [[::1]:11211]}}", 'write "[::1]:11211"'),
    (POOL + "routes:\n- prefix: hot:\n  pool: main",
     ':5: YAML needs quotes round this value: write "hot:"'),
    (POOL + "routes: [{prefix: hot:, pool: main}]", 'write "hot:"'),
    ("pools: {main: {servers: [${CACHE}]}}", 'write "${CACHE}"'),
    ("pools:\n\xa0\xa0main:\n    servers: a\n", ":2: this line has a non-breaking space"),
    ("pools:\n  main:\n    servers:\xa0a\n", ":3: this line has a non-breaking space"),
    ("pools:\n  main:\n    servers: “a”\n", ":3: this line has curly quotes"),
], ids=range(22))
def test_a_mistake_is_named_in_bounded_memory(lab, text, complaint):
    result = check(lab, text)
    assert result.returncode == 1 and complaint in result.stderr


@pytest.mark.parametrize("text, described", [
    ("base: &b {timeout: 1m30s, udp: true}\n" + POOL + "    <<: *b", "gets by UDP"),
    ("pools:\n  base: &b {udp: true}\n  main: {<<: [*b], servers: a, udp: false}", "sharded\n"),
    (POOL + "    distribution: Ketama\n    hash: MD5\nmax_value_bytes: 1Mi", "ketama of md5"),
    (POOL + 'listen: ":11311"', "listen 0.0.0.0:11311"),
    ("pools: {main: {servers: 'unix:/run/m.sock, unix:///run/n.sock, ~/o.sock,'}}",
     "  /run/m.sock\n  /run/n.sock\n  /home/me/o.sock\n"),
    ("pools:\n  main:\n    servers: ${CACHE}.test:1", "  c9.test:1\n"),
    (POOL + "routes: {prefix: 'a$${b}', pool: main}", 'prefix "a${b}" -> main'),
], ids=range(7))
def test_what_people_write_is_taken(lab, text, described):
    result = check(lab, text)
    assert (result.returncode, result.stderr) == (0, "") and described in result.stdout


@pytest.mark.parametrize("path", ["${STATE_DIRECTORY}", "~/state"])
def test_the_state_goes_where_it_was_meant_to(lab, path):
    (lab.folder / "c.yaml").write_text(
        f"state_dir: {path}\npools: {{main: {{servers: '{lab.memcached().address}'}}}}")
    lab.carpool(f"--config={lab.folder}/c.yaml",
                wrapper=["env", f"STATE_DIRECTORY={lab.folder}/state", f"HOME={lab.folder}"])
    assert (lab.folder / "state/debts.sqlite").exists()


@pytest.mark.parametrize("flags, described, warning", [
    (["--servers=a", "--servers", "b,"], "  a:11211\n  b:11211\n", ""),
    (["--servers=a b"], "named b", "'b' is read as the name of the one server a:11211"),
    (["--servers=a 11212"], "named 11212", "a colon before a port"),
    (["--servers=a:11211:1 b"], "named b", ""),
    (["--servers=localhost:11311"], "localhost", "is where carpool itself listens"),
    (["--servers=a", "--timeout=1s", "--timeout=2s"], "a:11211", "only the last counts"),
    (["--servers=a", "--admin=127.0.0.1:11311"], "a:11211", "are the same address"),
], ids=range(7))
def test_a_doubtful_flag_loads_with_a_warning(flags, described, warning):
    result = run("--check", *flags)
    assert result.returncode == 0 and described in result.stdout
    assert warning in result.stderr if warning else result.stderr == ""


def test_a_prefix_that_looks_like_a_pattern_draws_a_warning(lab):
    result = check(lab, POOL + "routes: [{prefix: 'hot:*', pool: main}, {pool: main}]")
    assert result.returncode == 0 and 'prefix "hot:*" is no pattern' in result.stderr
    assert "  no prefix -> main\n" in result.stdout


def test_so_does_a_server_that_is_its_own_gutter(lab):
    assert "and in its gutter" in check(lab, POOL + "    gutter: g\n  g: {servers: a}").stderr


def test_so_does_a_zone_that_no_replica_is_in(lab):
    pools = "pools: {main: {replicas: [{address: a, zone: east}, b]}}\n"
    assert "no replica is in this proxy's zone" in check(lab, pools + "zone: eats").stderr
    assert check(lab, pools + "zone: east").stderr == ""


def test_carpools_own_file_is_not_taken_for_twemproxys(lab):
    assert "give it as --config" in check(lab, POOL, flag="--twemproxy_config").stderr


def test_twemproxys_redis_pools_can_be_left_out_and_any_name_goes(lab):
    names = ["a/b", "a_b", "缓存", "会话"]
    text = "".join(TWEMPROXY.format(name, 100 + number) for number, name in enumerate(names))
    text += TWEMPROXY.format("queue", 99) + "  redis: true\n  redis_auth: secret\n"
    assert "--skip_redis_pools" in check(lab, text, flag="--twemproxy_config").stderr
    result = check(lab, text, "--skip_redis_pools", flag="--twemproxy_config")
    assert result.stdout.count("\npool ") == 4 and "queue: this Redis pool is left" in result.stderr
    assert "127.0.0.1:101\n  no prefix -> a_b\n" in result.stdout
    assert "flush_all is passed on; --noallow_flush refuses it" in result.stdout
    converted = run("convert", f"--twemproxy_config={lab.folder}/c.yaml", "--skip_redis_pools")
    assert check(lab, converted.stdout).stdout in result.stdout


class Running:
    """A proxy whose file lists four servers, a line each."""

    def __init__(self, lab, *flags):
        self.lines = ["pools:\n  main:\n    servers:\n",
                      *(f"    - {server.address}\n" for server in lab.memcacheds(4))]
        self.path = lab.folder / "c.yaml"
        self.path.write_text("".join(self.lines))
        self.proxy = lab.carpool(f"--config={self.path}", *flags)

    def servers(self):
        return self.proxy.stats("pools")["main:servers"]


def test_a_stray_comma_under_a_running_proxy_changes_nothing(lab):
    running = Running(lab)
    running.path.write_text('{"pools": {"main": {"servers": "127.0.0.1:1"}}},')
    running.proxy.await_log("c.yaml:1: not valid YAML")
    assert running.servers() == 4


@pytest.mark.parametrize("anew", [False, True], ids=["in place", "removed first"])
def test_a_file_that_is_still_being_written_is_not_applied(lab, anew):
    running = Running(lab)
    if anew:
        running.path.unlink()
    with running.path.open("w") as file:
        print(*running.lines[:3], sep="", end="", file=file, flush=True)
        running.proxy.process.send_signal(signal.SIGHUP)
        running.proxy.await_log("is still open for writing")
        assert running.servers() == 4
        file.write(running.lines[4])
    wait_for(lambda: running.servers() == 3, "the whole file")
    running.proxy.await_log(IN_FORCE)
    assert running.proxy.log().count(IN_FORCE) == 1


def test_nor_is_one_that_grows_line_by_line(lab):
    running, witness = Running(lab), lab.configured({"main": {"servers": lab.memcached()}})
    running.path.write_text("".join(running.lines[:3]))
    outlast_reloads(witness)
    with running.path.open("a") as file:
        file.write(running.lines[4])
    wait_for(lambda: running.servers() == 3, "the whole file")
    running.proxy.await_log(IN_FORCE)
    assert running.proxy.log().count(IN_FORCE) == 1


def test_watching_can_be_turned_off(lab):
    running = Running(lab, "--nowatch")
    running.path.write_text(running.lines[0] + running.lines[2])
    outlast_reloads(lab.configured({"main": {"servers": lab.memcached()}}))
    assert running.servers() == 4
    running.proxy.process.send_signal(signal.SIGHUP)
    wait_for(lambda: running.servers() == 1, "the reload")


def outlast_reloads(witness):
    """Returns when a proxy has had the time to notice a change, twice over."""
    for count in 1, 2:
        witness.config_file.write_text(witness.config_file.read_text() + "\n")
        witness.await_log(IN_FORCE, count)
