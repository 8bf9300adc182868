"""What was written against a release goes on working. Each folder here records one release."""

import re
import shutil
import subprocess
from pathlib import Path

import pytest

from tests.harness.lab import CARPOOL, LOAD
from tests.releases import names
from tests.replicator.fleet import REPLICATOR, Fleet
from tools.lab.wire import wait_for

RELEASES = sorted(path.parent for path in Path(__file__).parent.glob("*/flags.txt"))


@pytest.fixture(params=RELEASES, ids=lambda folder: folder.name)
def release(request):
    return request.param


def lines(path):
    found = set(path.read_text().splitlines())
    assert found
    return found


def test_its_flags_remain(release):
    flags = {f"{Path(path).name} {flag}" for path in (CARPOOL, LOAD, REPLICATOR)
             for flag in re.findall(r"--\w+", subprocess.check_output([path, "--help"], text=True))}
    assert lines(release / "flags.txt") <= flags


def test_its_configuration_files_mean_the_same(lab, release):
    folder = shutil.copytree(release / "examples", lab.folder / "examples")
    subprocess.run(["openssl", "req", "-x509", "-newkey", "ec", "-pkeyopt",
                    "ec_paramgen_curve:P-256", "-nodes", "-subj", "/CN=cache", "-keyout", "key.pem",
                    "-out", "cert.pem"], cwd=folder, check=True, capture_output=True)
    (folder / "logins").write_text("user:password\n")
    summaries = [subprocess.check_output([CARPOOL, f"--config={path}", "--check"], text=True)
                 for path in sorted(folder.glob("*.yaml"))]
    # How a prefix is spelt there is for people to read.
    text = re.sub(r"(?m)^  .* -> ", "  -> ", "".join(summaries).replace(f"{folder}/", ""))
    assert text == (release / "checked.txt").read_text()


def test_its_metrics_statistics_and_pages_remain(lab, release):
    proxy = names.start(lab)
    assert lines(release / "metrics.txt") <= names.metrics(proxy)
    assert lines(release / "stats.txt") <= names.stats_fields(lab, proxy)
    assert {proxy.http(path)[0] for path in lines(release / "routes.txt")} == {200}


def test_its_replicators_metrics_remain(lab, release):
    with Fleet(lab) as fleet:
        node = fleet.running(2)[0]
        assert lines(release / "replicator_metrics.txt") <= {
            name.split("{")[0] for name in node.sidecar.metrics()}


def test_its_state_dir_opens_whole(lab, release):
    """It owes one server 20 keys, and another a flush. Their sockets lie in the working folder."""
    shutil.copytree(release / "state", lab.folder / "state")
    paths = [f"/proc/self/cwd/{name}.sock" for name in ("keys", "flush")]
    servers = [lab.memcached(path=str(lab.folder / Path(path).name)) for path in paths]
    owed = {f"owed{i}": b"old" for i in range(20)}
    clients = [lab.client(server) for server in servers]
    for client in clients:
        client.set_many({**owed, "other": b"kept"})
    proxy = lab.carpool(f"--servers={','.join(paths)}", f"--state_dir={lab.folder}/state",
                        wrapper=["env", "-C", str(lab.folder)])
    wait_for(lambda: all(proxy.stats("servers")[f"{path}:up"] for path in paths), "the replay")
    assert [client.get_many([*owed, "other"]) for client in clients] == [{"other": b"kept"}, {}]
