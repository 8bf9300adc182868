"""What the tests of a change of servers share."""

import itertools
import re
import subprocess

import pytest

from tests.harness.lab import CARPOOL
from tools.lab.wire import wait_for

FLAGS = ("--admin=127.0.0.1:0", "--copy_rate=200000")
KEYS = [f"k{i}" for i in range(400)]
KINDS = pytest.mark.parametrize("kind", ["servers", "replicas"])


def pool(servers, delay="150ms", kind="servers", **settings):
    return {"main": {kind: servers, "migration_delay": delay, **settings}}


def records_on(lab, relay):
    """The records of migrations that have been stored through it."""
    keys = set(re.findall(rb"set (carpool:pool:from:\w+)", b"".join(relay.requests)))
    return list(lab.client(relay).get_many(list(map(bytes.decode, keys))).values()) if keys else []


def invalidate(proxy):
    return subprocess.run([CARPOOL, "invalidate", f"--config={proxy.config_file}"], timeout=60,
                          input="\n".join([*KEYS, ""]), text=True).returncode


class Application:
    """It writes through each proxy in turn, and expects to read exactly that through all."""

    def __init__(self, lab, *proxies):
        self._lab = lab
        self.proxies = list(proxies)
        self.clients = [lab.client(proxy) for proxy in proxies]
        self.values = dict.fromkeys(KEYS, b"0")
        self.clients[0].set_many(self.values)
        self._steps = itertools.count()

    def add(self, proxy):
        self.proxies.append(proxy)
        self.clients.append(self._lab.client(proxy))

    def work(self):
        for step in itertools.islice(self._steps, 15):
            client, key = self.clients[step % len(self.clients)], KEYS[step * 7 % len(KEYS)]
            if key not in self.values:
                assert client.store("add", key, b"1") == b"STORED"
                self.values[key] = b"1"
            elif step % 3 == 0:
                assert client.ask(f"delete {key}") == b"DELETED"
                del self.values[key]
            else:
                assert client.store("add", key, b"thief") == b"NOT_STORED"
                self.values[key] += b"+"
                assert client.store("append", key, b"+") == b"STORED"
        for client in self.clients:
            assert client.get_many(KEYS) == self.values

    def work_until_safe(self):
        wait_for(lambda: (self.work(), all(it.http("/safe")[0] == 200 for it in self.proxies))[1],
                 "the keys to move")
        self.work()


class Running:
    """A proxy that has had its list of two servers for long enough to say so on them."""

    def __init__(self, lab, kind="servers"):
        self._lab, self._kind = lab, kind
        self.servers = [lab.relay(server) for server in lab.memcacheds(2)]
        self.proxy = self.start(self.servers, "150ms")
        self.application = Application(lab, self.proxy)
        self.await_renewal()
        self.relist(self.proxy, self.servers, "1h")
        self.await_renewal(ttl=60)

    def await_renewal(self, ttl=6):
        store = re.compile(rb"set (carpool:pool:list:\w+) \d+ %d " % ttl)
        for relay in self.servers:
            key = wait_for(lambda: store.search(b"".join(relay.renewals)), "the record")[1].decode()
            direct = self._lab.client(relay)
            wait_for(lambda: ttl / 2 < int(direct.ask(f"mg {key} t")[4:] or 0) <= ttl,
                     "it to be stored")

    def await_two_looks(self):
        for _ in range(2):
            look = self.servers[0].hold_request(b"get carpool:pool:list")
            look.await_catch()
            look.release()

    def start(self, servers, delay="1h", *flags):
        return self._lab.configured(pool(servers, delay, self._kind), *FLAGS, *flags, at_once=True)

    def relist(self, proxy, servers, delay):
        self._lab.reconfigure(proxy, pool(servers, delay, self._kind))

    def announce_growth(self):
        """Returns the new list."""
        listed = [*self.servers, self._lab.memcached()]
        self.relist(self.proxy, listed, "1h")
        self.proxy.await_log("is ready for new keys")
        return listed

    def stop(self):
        self.proxy.stop()
        del self.application.proxies[0], self.application.clients[0]
