"""A write that one proxy has given up on arrives late, and another proxy copies it."""

import re

import pytest

from tests.harness.client import store_line
from tests.harness.lab import needs_memcached
from tools.lab.wire import wait_for

pytestmark = needs_memcached(1, 6, 10)


class LateWrite:
    """Two proxies, of which the first has a store of b"late" on its way to the key's primary."""

    def __init__(self, lab, refill=False):
        primary, self.follower = lab.memcacheds(2)
        self.near, self.far = lab.relay(primary), lab.relay(primary)
        doubter, copier = (lab.configured({"main": {
            "replicas": [{"address": path, "name": "a"}, {"address": self.follower, "name": "b"}],
            "timeout": timeout, "refill": refills, "score": "equal"}}, "--memory_poll=50ms",
            f"--state_dir={lab.folder}/{timeout}")
            for path, timeout, refills in [(self.near, "1s", False), (self.far, "20s", refill)])
        self.doubter = doubter
        first, self.second, self.primary = map(lab.client, (doubter, copier, primary))
        first.set("k", b"old")
        assert b" C" not in b"".join(self.near.requests), "only a follower gets a swap"
        self.write = self.near.hold_request(b"late")
        assert first.set("k", b"late") == b"STORED"
        assert first.set("k", b"new") == b"STORED"
        owed_keys = f"{self.near.address}:owed_keys"
        wait_for(lambda: self.primary.get("k") != b"old" and doubter.is_up(self.near)
                 and doubter.stats("servers")[owed_keys] == 0, "the owed deletes")

    def land(self):
        """Its connection stays open, so the key stays in doubt."""
        self.reply = self.near.hold_reply(b"HD c")
        self.write.release()
        wait_for(lambda: self.primary.get("k") == b"late", "the late write")

    def end_doubt(self, on_follower):
        assert on_follower.get("k") == b"late"
        self.reply.release()
        wait_for(lambda: on_follower.get("k") is None, "the copy to be deleted")


def test_a_copy_that_a_repair_made_is_deleted(lab):
    late = LateWrite(lab)
    # It lands between the other proxy's store and its check.
    check = late.far.hold_request(b"mg k")
    late.second.send(store_line("set", "k", b"newest"))
    check.await_catch()
    late.land()
    check.release()
    assert late.second.line() == b"STORED"
    late.end_doubt(lab.client(late.follower))


def test_a_copy_that_a_read_made_is_deleted(lab):
    late = LateWrite(lab)
    assert late.second.ask("flush_all") == b"OK"
    late.land()
    direct = lab.client(late.follower)
    wait_for(lambda: late.second.get("k") == direct.get("k") == b"late", "the copy")
    late.end_doubt(direct)


def test_a_copy_that_a_refill_made_is_deleted(lab):
    late = LateWrite(lab, refill=True)
    late.land()
    late.follower.kill()
    late.follower.start()
    direct = lab.client(late.follower)
    wait_for(lambda: direct.get("k") == b"late", "the refill")
    wait_for(lambda: late.primary.get_many(re.findall(
        r"set (carpool:pool:refilled:\w+)", b"".join(late.far.requests).decode()) or ["none"]),
        "its mark")
    late.end_doubt(direct)


@pytest.mark.parametrize("copied, upgrades", [(False, False), (False, True), (True, False)])
def test_the_next_process_deletes_a_copy_and_nothing_else(lab, copied, upgrades):
    late = LateWrite(lab)
    direct, proxy = lab.client(late.follower), late.doubter
    if copied:
        assert late.second.ask("flush_all") == b"OK"
        late.land()
        wait_for(lambda: late.second.get("k") == direct.get("k") == b"late", "the copy")
    if upgrades:
        proxy = lab.carpool(*proxy.command[3:], "--takeover", listen=proxy.address)
        assert late.doubter.process.wait(30) == 0
    else:
        proxy.kill()
        proxy.start()
    assert proxy.stats("servers")[f"{late.near.address}:keys_in_doubt"] == 1
    proxy.await_first_refill()
    assert direct.get("k") == (None if copied else b"new")
