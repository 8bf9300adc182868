"""The manual's commands work, its links lead somewhere, and its runbook knows every alert."""

import os
import re
import signal
import subprocess
from contextlib import suppress
from pathlib import Path

from tests.harness.lab import CARPOOL, needs_memcached
from tools.lab.wire import Port


@needs_memcached(1, 6, 10)
def test_the_tutorial_prints_what_it_says(tmp_path):
    text = Path("docs/guides/tutorial.md").read_text()
    ports = {number: Port() for number in ("21211", "21212", "11311", "11312")}
    text = re.sub("|".join(ports), lambda match: str(ports[match[0]].number), text)
    script, expected = ("".join(re.findall(f"```{kind}\n(.*?)```", text, re.DOTALL))
                        for kind in ("sh", "text"))
    (tmp_path / "carpool").symlink_to(os.path.abspath(CARPOOL))
    with subprocess.Popen(["bash", "-c", script], stdout=subprocess.PIPE, text=True,
                          env={**os.environ, "PATH": f"{tmp_path}:{os.environ['PATH']}"},
                          start_new_session=True) as shell:
        try:
            printed = shell.communicate(timeout=120)[0]
        finally:
            with suppress(ProcessLookupError):
                os.killpg(shell.pid, signal.SIGKILL)
    # memcached says so when it is told to stop.
    assert [line for line in printed.splitlines()
            if not line.startswith(("Signal", "Exiting"))] == expected.splitlines()


def test_every_link_between_pages_has_its_page_and_heading():
    for page in [Path("README.md"), *Path("docs").rglob("*.md")]:
        links = re.findall(r"\]\(((?:[\w./-]+\.md)?)(?:#([\w-]+))?\)", page.read_text())
        for name, anchor in links:
            target = page.parent / (name or page.name)
            headings = re.findall(r"^#+ (.*)", target.read_text(), re.M)
            anchors = [re.sub(r"[^\w -]", "", it.lower()).replace(" ", "-") for it in headings]
            assert anchor in ["", *anchors], f"{page} links to {name}#{anchor}"


def test_the_runbook_has_every_alert():
    alerts = re.findall(r"alert: (\w+)", Path("examples/alerts.yml").read_text())
    runbook = Path("docs/guides/runbook.md").read_text()
    assert alerts == re.findall(r"^\| `(Carpool\w+)`", runbook, re.M)
