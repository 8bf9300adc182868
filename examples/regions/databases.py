"""A PostgreSQL primary, and a standby that applies its changes late. They use Unix sockets only."""

import os
import signal
import subprocess
from pathlib import Path
from typing import Any

import psycopg2  # type: ignore[import]

from tools.lab.servers import Server

# PostgreSQL refuses to run as root, so there it gets a user namespace in which it is not.
NOT_ROOT = ["unshare", "--map-user=1", "--map-group=1"] if os.geteuid() == 0 else []


def program(name: str) -> list[str]:
    return [*NOT_ROOT, str(max(Path("/usr/lib/postgresql").glob(f"*/bin/{name}")))]


class Database(Server):
    def __init__(self, folder: Path, *settings: str) -> None:
        self.folder = folder
        super().__init__([*program("postgres"), "-D", str(folder / "data"), "-k", str(folder),
                          "-F", "--listen_addresses=", *settings], "")

    def ready(self) -> bool:
        try:
            self._connection = psycopg2.connect(host=self.folder, user="demo", dbname="postgres")
        except psycopg2.OperationalError:
            return False
        self._connection.autocommit = True
        return True

    def run(self, statements: str, *values: object) -> list[Any]:
        """In one transaction. Returns the first column."""
        with self._connection.cursor() as cursor:
            cursor.execute(statements, values)
            return [row[0] for row in cursor] if cursor.description else []

    def kill(self) -> None:
        """Unlike SIGKILL, this lets it end its own children."""
        self.process.send_signal(signal.SIGQUIT)
        self.process.wait()


def start_primary(folder: Path) -> Database:
    subprocess.run([*program("initdb"), "--no-sync", "--auth=trust", "--username=demo",
                    "--locale=C", str(folder / "data")], check=True, stdout=subprocess.DEVNULL)
    return Database(folder)


def start_standby(folder: Path, primary: Database, delay: str) -> Database:
    subprocess.run([*program("pg_basebackup"), f"--host={primary.folder}", "--username=demo",
                    f"--pgdata={folder}/data", "--write-recovery-conf", "--checkpoint=fast",
                    "--no-sync"], check=True)
    return Database(folder, f"--recovery_min_apply_delay={delay}")
