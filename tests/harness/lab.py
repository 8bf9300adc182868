"""Everything that one test starts. At the end it checks that each carpool is left in order."""

import itertools
import json
import os
import re
import signal
import subprocess
import tempfile
from contextlib import ExitStack, closing
from http.client import HTTPConnection
from pathlib import Path

import pytest

from tests.harness.client import Client, DirectClient
from tests.harness.faults import Relay, ScriptedServer
from tools.lab.servers import Carpool, Memcached
from tools.lab.wire import wait_for

SANITIZED = "CARPOOL_SANITIZED" in os.environ
ENGINE = os.environ.get("CARPOOL_ENGINE", "io_uring")
TRAFFIC_CLASSES = 3  # each with its own connections to a server


def program(path):
    """Under Bazel the programs lie beside the tests; under plain pytest, in bazel-bin."""
    return os.path.abspath(path if "TEST_SRCDIR" in os.environ else f"bazel-bin/{path}")


CARPOOL = os.environ.get("CARPOOL_PROGRAM") or program("proxy/carpool")
DEBIAN_MEMCACHED = "memcached"
MEMCACHED = os.environ.get("CARPOOL_MEMCACHED", DEBIAN_MEMCACHED)
LOAD = program("tools/load/carpool-load")


def needs_memcached(*version):
    """Marks a test that CARPOOL_MEMCACHED may be too old for."""
    words = subprocess.run([MEMCACHED, "-V"], capture_output=True, check=True).stdout.split()
    found = tuple(map(int, re.findall(rb"\d+", words[1])[:3]))
    return pytest.mark.skipif(found < version, reason=f"it needs memcached {version}")


def is_at_rest(proxy):
    try:
        return proxy.stats()["curr_requests"] <= 1  # the `stats` that asks
    except (ConnectionResetError, BrokenPipeError):
        return False  # at its connection limit, until it has seen the clients go


def is_primary(server, client, key):
    """Whether that replica decides the writes of `key` for the proxy behind `client`."""
    gets = server.stats()["cmd_get"]
    client.gets(key)
    return server.stats()["cmd_get"] > gets


def addresses(servers):
    return [server.address for server in servers]


class Proxy(Carpool):
    config_file = None
    guarded = False  # by TLS or a login, so that `stats` cannot get in

    def is_up(self, server):
        return self.stats("servers")[f"{server.address}:up"] == 1

    def await_up(self, server):
        wait_for(lambda: self.is_up(server), f"{server.address} to be up")

    def await_down(self, server, traffic=lambda: None):
        """Only traffic takes a server out."""
        wait_for(lambda: (traffic(), not self.is_up(server))[1], f"{server.address} to be down")

    def await_log(self, text, count=1):
        wait_for(lambda: self.log().count(text) >= count, f"'{text}' in the log")

    def await_survey(self, *servers):
        """The start waits for it too, but only for a moment."""
        names = [f"STAT {server.address}:surveyed 1".encode() for server in servers]
        with closing(Client(self.address)) as client:
            wait_for(lambda: all(name in client.talk("stats servers\r\n") for name in names),
                     "the servers to be surveyed")

    def notes(self):
        """What the status page says of its servers."""
        pools = self.json("/status.json")["pools"]
        return [note for pool in pools for it in pool["members"] for note in it.get("notes", [])]

    def await_safety(self):
        wait_for(lambda: self.http("/safe")[0] == 200, "refills and migrations to end")

    def await_first_refill(self):
        """It sends requests of its own, and copies what a test has put on one replica only."""
        wait_for(lambda: all(value == 1 for name, value in self.stats("pools").items()
                             if name.endswith(":safe")), "the first refill")

    def admin_url(self):
        return re.search(r"the admin port is (\S+)", self.log())[1]

    def json(self, path):
        return json.loads(self.http(path)[1])

    def metrics(self):
        lines = (line.rsplit(" ", 1) for line in self.http("/metrics")[1].splitlines())
        return {name.removeprefix("carpool_"): float(it) for name, it in lines if name[0] != "#"}

    def http(self, path, method="GET"):
        """The status and the text of a page of the admin port."""
        with closing(HTTPConnection(self.admin_url().split("/")[2], timeout=30)) as connection:
            connection.request(method, path)
            response = connection.getresponse()
            return response.status, response.read().decode()

    def stop(self):
        self.process.terminate()
        assert self.process.wait(30) == 0, self.log()


class Lab(ExitStack):
    def __init__(self):
        super().__init__()
        # Not under Bazel's folders, whose paths are too long for a socket.
        self.folder = Path(self.enter_context(tempfile.TemporaryDirectory(dir="/tmp")))
        self._numbers = itertools.count()
        self._proxies = []
        self._clients = []

    def own(self, thing):
        return self.enter_context(closing(thing))

    def memcached(self, *flags, **options):
        return self.own(Memcached(*flags, **{"binary": MEMCACHED, **options}))

    def model(self, *flags, **options):
        """The simulation's memcached, which can be versions that Debian does not have."""
        return self.memcached(*flags, binary=program("tests/simulation/model/model-server"),
                              **options)

    def memcacheds(self, count, *flags):
        return [self.memcached(*flags) for _ in range(count)]

    def relay(self, server):
        return self.own(Relay(server.address))

    def scripted(self, script, **options):
        return self.own(ScriptedServer(script, **options))

    def client(self, server):
        kind = DirectClient if isinstance(server, (Memcached, Relay)) else Client
        self._clients.append(self.own(kind(server.address)))
        return self._clients[-1]

    def carpool(self, *flags, **options):
        self._proxies.append(self.own(Proxy(CARPOOL, f"--engine={ENGINE}", *flags, **options)))
        return self._proxies[-1]

    # A timeout is long unless it is what the test is about, so that a busy machine fails nothing.
    def sharded(self, servers, *flags, **options):
        return self.carpool(f"--servers={','.join(addresses(servers))}", "--threads=2",
                            "--timeout=20s", *flags, **options)

    # For the same reason no replica is taken for slow unless `hedges`. These two wait for the first
    # refill unless `at_once`.
    def replicated(self, servers, *flags, hedges=False, at_once=False):
        proxy = self.carpool(f"--replicas={','.join(addresses(servers))}", "--threads=2",
                             "--timeout=20s", *([] if hedges else ["--hedge_percent=0"]), *flags)
        if not at_once:
            proxy.await_first_refill()
        return proxy

    def configured(self, pools, *flags, at_once=False, **settings):
        path = self.folder / f"carpool{next(self._numbers)}.yaml"
        path.write_text(self.config_text(pools, **settings))
        proxy = self.carpool(f"--config={path}", *flags)
        proxy.config_file = path
        if not at_once and any("replicas" in pool for pool in pools.values()):
            proxy.await_first_refill()
        return proxy

    def reconfigure(self, proxy, pools, **settings):
        """Returns when it is in force."""
        count = proxy.log().count("is in force")
        proxy.config_file.write_text(self.config_text(pools, **settings))
        proxy.process.send_signal(signal.SIGHUP)
        proxy.await_log("is in force", count + 1)

    @staticmethod
    def config_text(pools, **settings):
        """Servers may stand for their addresses."""
        pools = {name: {"timeout": "20s", **({"hedge_percent": 0} if "replicas" in pool else {}),
                        **pool} for name, pool in pools.items()}
        return json.dumps({"threads": 2, "pools": pools, **settings}, indent=1,
                          default=lambda server: server.address)

    def start_load(self, target, *flags):
        load = subprocess.Popen([LOAD, f"--target={target.address}", "--json", "--noprogress",
                                 "--timeout=30s", *flags], stdout=subprocess.PIPE)
        self.callback(load.wait)
        self.callback(load.kill)
        return load

    @staticmethod
    def finish_load(load):
        """The generator fails on any error, miss or wrong value."""
        output = load.communicate(timeout=120)[0]
        assert load.returncode == 0, output
        return json.loads(output)

    def load(self, target, *flags):
        return self.finish_load(self.start_load(target, *flags))

    def keys_on(self, proxy, server, count=1):
        """Keys that `proxy` stores on `server`, found by storing some. They hold b"old"."""
        through, direct = self.client(proxy), self.client(server)
        found = []
        while len(found) < count:
            key = f"key{next(self._numbers)}"
            assert through.set(key, b"old") == b"STORED"
            if direct.get(key):
                found.append(key)
        return found

    def _check_proxies(self):
        for client in self._clients:
            client.close()
        for proxy in self._proxies:
            if proxy.process.returncode is not None:
                continue
            wait_for(lambda: proxy.guarded or is_at_rest(proxy), "every request to end")
            # The sanitizers look for leaks at exit.
            proxy.stop()

    def __exit__(self, *exception):
        try:
            self._check_proxies()
        finally:
            for proxy in self._proxies:
                print(proxy.log())
            super().__exit__(*exception)
