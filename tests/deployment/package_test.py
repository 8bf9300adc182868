"""The package, unpacked away from the checkout."""

import gzip
import os
import subprocess
import tempfile
from pathlib import Path

import pytest
from pymemcache.client.base import Client

from tests.harness.lab import program
from tools.lab.servers import Carpool

PROGRAMS = ["carpool", "carpool-load", "carpool-replicator"]


def run(*command):
    return subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True).stdout


@pytest.fixture(scope="module")
def root():
    with tempfile.TemporaryDirectory(dir="/tmp") as folder:
        os.chmod(folder, 0o755)
        package = run("tools/packaging/assemble.sh", program(""), folder).strip()
        run("dpkg-deb", "--raw-extract", package, f"{folder}/root")
        yield Path(folder, "root")


def test_it_serves_a_real_client_with_its_own_configuration(lab, root):
    config = lab.folder / "carpool.yaml"
    config.write_text((root / "etc/carpool/carpool.yaml").read_text()
                      .replace("127.0.0.1:11211", lab.memcached().address))
    # A user namespace in which it is nobody in particular, and has no capability.
    proxy = lab.own(Carpool(str(root / "usr/bin/carpool"), f"--config={config}",
                            "--admin=127.0.0.1:0", f"--state_dir={lab.folder}/state",
                            wrapper=["unshare", "--map-user=65534", "--map-group=65534"]))
    client = lab.own(Client(proxy.address, default_noreply=False))
    assert client.set("k", "v") and client.get("k") == b"v"


def test_it_depends_on_the_libraries_that_it_links(root):
    control = (root / "DEBIAN/control").read_text()
    assert "liburing2" in control and "libssl3" in control and "@" not in control


@pytest.mark.parametrize("name", PROGRAMS)
def test_each_program_has_its_version_its_own_flags_and_a_manual(root, name):
    version = run(root / "usr/bin" / name, "--version")
    assert version.startswith(f"{name} ")
    assert f"Version: {version.split()[1]}\n" in (root / "DEBIAN/control").read_text()
    usage = run(root / "usr/bin" / name, "--help")
    assert f"\n  {name} " in usage and "flagfile" not in usage
    manual = gzip.decompress((root / f"usr/share/man/man1/{name}.1.gz").read_bytes()).decode()
    assert manual.count("\n.TP\n") >= usage.count("\n  --") > 0


@pytest.mark.parametrize("name", ["carpool", "carpool-replicator"])
def test_systemd_accepts_the_units_and_finds_them_hardened(lab, root, name):
    unit = lab.folder / f"{name}.service"
    unit.write_text((root / "lib/systemd/system" / unit.name).read_text()
                    .replace("/usr/bin/carpool", f"{root}/usr/bin/carpool"))
    verdict = subprocess.run(["systemd-analyze", "verify", "--man=no", unit], capture_output=True)
    assert verdict.returncode == 0 and unit.name.encode() not in verdict.stderr
    run("systemd-analyze", "security", "--offline=yes", "--threshold=25", unit)


def test_a_reload_needs_no_program_that_debian_may_lack(root):
    unit = (root / "lib/systemd/system/carpool.service").read_text()
    programs = {line.split("=")[1].split()[0] for line in unit.splitlines()
                if line.startswith("Exec")}
    assert programs == {"/usr/bin/carpool", "/bin/sh"}
