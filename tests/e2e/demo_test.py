import re
import signal
import subprocess
import sys
from types import SimpleNamespace

from tests.harness.lab import CARPOOL, LOAD


def test_the_demo_shows_merging_serves_clients_and_cleans_up(lab):
    demo = lab.enter_context(subprocess.Popen(
        [sys.executable, "-m", "tools.lab.demo", f"--carpool={CARPOOL}", f"--load={LOAD}",
         "--listen=127.0.0.1:0", "--seconds=0.2"], stdout=subprocess.PIPE, text=True))
    lab.callback(demo.kill)
    output = ""
    while "Ctrl-C" not in output:
        output += next(demo.stdout)
    wide, _ = map(float, re.findall(r"merged [\d,]+ keys into .*: ([\d.]+) in each", output))
    assert wide > 100
    # Connections show that these processes end. Their ports, once free, may go to another test.
    clients = [lab.client(SimpleNamespace(address=address))
               for address in re.findall(r"127\.0\.0\.1:\d+", output.splitlines()[0])]
    assert [client.set("k", b"v") for client in clients] == [b"STORED"] * 4

    demo.send_signal(signal.SIGINT)
    assert demo.wait(30) == 0
    assert [client.rest() for client in clients] == [b""] * 4
