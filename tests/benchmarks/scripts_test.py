"""Each benchmark runs to its end, and prints and draws what it measured. No speed is judged."""

import os
import subprocess
import sys
import time
from xml.etree import ElementTree

import pytest

from tests.harness.lab import CARPOOL, LOAD, program
from tools.lab.servers import Server
from tools.lab.wire import Port


@pytest.mark.skipif(len(os.sched_getaffinity(0)) < 2, reason="the benchmarks need two cores")
@pytest.mark.parametrize("name, flags, rows, legend", [
    ("compare", ["--pools=2", "--workloads", "meta", "servers=2,round_trip_us=500,keys=100"],
     [name for name in ("meta", "servers=2,round_trip_us=500,keys=100", "geometric mean")
      for _ in range(2)], "twemproxy"),
    ("trips", [], ["get of 450 keys", "get of 1,800 keys", "450 gets", "450 sets"], "twemproxy"),
    ("isolation", [], ["no proxy", "twemproxy", "carpool"], "no proxy"),
    ("limit", ["--workloads", "mixed", f"--floor={program('benchmarks/floor')}"], ["mixed"],
     "floor"),
    ("latency", ["--rates", "100", "200"], ["100", "200"], "twemproxy"),
    ("incast", ["--windows", "4", "--servers=2", "--keys-per-get=8", "--value-bytes=10"],
     ["4", "none", "adaptive"], "adaptive"),
    ("refill", ["--keys=2000", "--rate=200"], ["calm", "refilling"], "calm"),
    ("scaling", ["--sweeps", "reactors"], ["reactors", "reactors"], "carpool")])
def test_a_benchmark_prints_its_table_and_draws_its_plot(tmp_path, name, flags, rows, legend):
    plot = tmp_path / "plot.svg"
    table = subprocess.run(
        [sys.executable, "-m", f"benchmarks.{name}", f"--carpool={CARPOOL}", f"--load={LOAD}",
         f"--relay={program('benchmarks/relay')}", "--rounds=1", "--seconds=0.2", f"--plot={plot}",
         *flags], check=True, text=True,
        stdout=subprocess.PIPE, env={**os.environ, "MPLCONFIGDIR": str(tmp_path)}).stdout
    assert [line.split("|")[1].strip() for line in table.splitlines()[2:]] == rows
    assert legend in ElementTree.parse(plot).getroot().itertext()


def test_the_relay_delays_each_round_trip_and_changes_no_byte(lab):
    server, port = lab.memcached(), Port()
    client = lab.client(lab.own(Server(
        [program("benchmarks/relay"), "50000", str(port.number), str(server.port.number)],
        port.address)))
    value, start = os.urandom(900_000), time.monotonic()
    assert client.set("k", value) == b"STORED" and client.get("k") == value
    assert time.monotonic() - start >= 0.1
