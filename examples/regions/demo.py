"""Reads after a write in a region whose database lags, first without remote markers, then with."""

import argparse
import subprocess
import tempfile
from contextlib import ExitStack, closing
from pathlib import Path

from pymemcache.client.base import Client  # type: ignore[import]

from examples.regions.databases import Database, start_primary, start_standby
from tools.lab.servers import Carpool, Memcached
from tools.lab.wire import wait_for

KEY = "user:1"


class Application:
    def __init__(self, cache: Client, primary: Database, standby: Database) -> None:
        self.cache, self.primary, self.standby = cache, primary, standby

    def write(self, name: str) -> None:
        """The key goes into the change feed with the row, so both reach the standby together."""
        self.primary.run("UPDATE users SET name = %s; INSERT INTO changes (key) VALUES (%s)",
                         name, KEY)
        self.cache.delete(KEY)  # sets the marker too, because of `mark_deletes`

    def read(self, heeds_markers: bool) -> tuple[str, str]:
        """The name, and where it came from."""
        if (cached := self.cache.get(KEY)) is not None:
            return cached.decode(), "cache"
        marked = heeds_markers and self.cache.get(f"marker:{KEY}") is not None
        [name] = (self.primary if marked else self.standby).run("SELECT name FROM users")
        self.cache.set(KEY, name)
        return name, "primary" if marked else "standby"


class ChangeFeed:
    """Pipes the keys of the changes that the standby has applied into `carpool invalidate`."""

    def __init__(self, standby: Database, command: list[str]) -> None:
        self.standby, self.command, self.seen = standby, command, 0

    def deliver(self) -> None:
        query = "SELECT key FROM changes WHERE id > %s"
        keys = wait_for(lambda: self.standby.run(query, self.seen), "the standby to catch up")
        subprocess.run(self.command, input="\n".join(keys), text=True, check=True)
        self.seen += len(keys)


def show(app: Application, feed: ChangeFeed, heeds_markers: bool, name: str) -> None:
    # On top of its delay, so that the read comes first however slow this machine is.
    app.standby.run("SELECT pg_wal_replay_pause()")
    wait_for(lambda: app.standby.run("SELECT pg_get_wal_replay_pause_state()") == ["paused"],
             "the standby to pause")
    app.write(name)
    found, source = app.read(heeds_markers)
    print(f"{'with' if heeds_markers else 'without'} markers: wrote {name!r}, read {found!r} "
          f"from the {source}: {'fresh' if found == name else 'STALE'}")
    app.standby.run("SELECT pg_wal_replay_resume()")
    feed.deliver()
    print("  after replication: read {!r} from the {}".format(*app.read(heeds_markers)))


def main() -> None:
    parser = argparse.ArgumentParser(prog="examples/regions/run", description=__doc__)
    parser.add_argument("--carpool", default="bazel-bin/proxy/carpool", metavar="PATH")
    carpool = parser.parse_args().carpool
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory(dir="/tmp")))
        primary = stack.enter_context(closing(start_primary(folder / "primary")))
        primary.run("CREATE TABLE users (name text); INSERT INTO users VALUES ('Ada');"
                    "CREATE TABLE changes (id serial, key text)")
        standby = stack.enter_context(closing(start_standby(folder / "standby", primary, "500ms")))

        text = Path(__file__).with_name("carpool.yaml").read_text()
        for host in "cache1:11211", "regional1:11211":
            text = text.replace(host, stack.enter_context(closing(Memcached())).address)
        config = folder / "carpool.yaml"
        config.write_text(text)
        proxy = stack.enter_context(closing(Carpool(carpool, f"--config={config}")))

        app = Application(Client(proxy.address, default_noreply=False), primary, standby)
        feed = ChangeFeed(standby, [carpool, "invalidate", f"--config={config}"])
        show(app, feed, heeds_markers=False, name="Grace")
        show(app, feed, heeds_markers=True, name="Hedy")


if __name__ == "__main__":
    main()
