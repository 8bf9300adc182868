"""Each benchmark runs to its end, and prints and draws what it measured. No speed is judged."""

import os
import subprocess
import sys
from xml.etree import ElementTree

import pytest

from tests.harness.lab import CARPOOL, LOAD, program


@pytest.mark.skipif(len(os.sched_getaffinity(0)) < 2, reason="the benchmarks need two cores")
@pytest.mark.parametrize("name, flags, rows, legend", [
    ("compare", ["--workloads", "meta"], ["meta", "meta"], "twemproxy"),
    ("limit", ["--workloads", "mixed", f"--floor={program('benchmarks/floor')}"], ["mixed"],
     "floor"),
    ("latency", ["--rates", "100", "200"], ["100", "200"], "twemproxy"),
    ("incast", ["--windows", "4", "--servers=2", "--keys-per-get=8", "--value-bytes=10"],
     ["4", "none", "adaptive"], "adaptive"),
    ("scaling", ["--sweeps", "reactors"], ["reactors", "reactors"], "carpool")])
def test_a_benchmark_prints_its_table_and_draws_its_plot(tmp_path, name, flags, rows, legend):
    plot = tmp_path / "plot.svg"
    table = subprocess.run(
        [sys.executable, "-m", f"benchmarks.{name}", f"--carpool={CARPOOL}", f"--load={LOAD}",
         "--rounds=1", "--seconds=0.2", f"--plot={plot}", *flags], check=True, text=True,
        stdout=subprocess.PIPE, env={**os.environ, "MPLCONFIGDIR": str(tmp_path)}).stdout
    assert [line.split("|")[1].strip() for line in table.splitlines()[2:]] == rows
    assert legend in ElementTree.parse(plot).getroot().itertext()
