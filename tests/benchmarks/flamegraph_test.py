import subprocess
import sys
from xml.etree import ElementTree

import pytest

from benchmarks import stacks


def flamegraph(*arguments):
    return subprocess.run([sys.executable, "-m", "benchmarks.flamegraph", *map(str, arguments)],
                          capture_output=True, text=True)


def may_see_the_kernel():
    with open("/proc/kallsyms") as symbols:
        return any(int(line.split()[0], 16) for line in symbols)


def colours(graph):
    """By the frames' names."""
    frames = ElementTree.parse(graph).iterfind("{*}g")
    return {frame.findtext("{*}title").rpartition(" (")[0]: frame.find("{*}rect").get("fill")
            for frame in frames}


@pytest.mark.parametrize("symbol, name", [
    ("carpool::(anonymous namespace)::UringEngine::Wait", "UringEngine::Wait"),
    ("std::vector<std::pair<int, int> >::push_back(int const&) const", "std::vector::push_back"),
    ("carpool::Line::operator<<", "Line::operator<<"),
    ("tcp_ack.isra.0", "tcp_ack")])
def test_names_lose_their_noise(symbol, name):
    assert stacks.readable(symbol) == name


def test_a_running_carpool_has_stacks_from_its_loop_into_the_kernel(lab, tmp_path):
    proxy = lab.sharded([lab.memcached()])
    load = lab.start_load(proxy, "--keys=100", "--duration=1h")
    result = flamegraph(proxy.process.pid, "--seconds=1", f"--output={tmp_path}/live.svg")
    load.kill()
    if "It takes root" in result.stderr and not may_see_the_kernel():
        pytest.skip(result.stderr)
    assert result.returncode == 0, result.stderr
    profile = stacks.read(tmp_path / "live.folded")
    assert any("Reactor::Step;" in stack and "tcp_sendmsg_[k]" in stack for stack in profile)
    drawn = colours(tmp_path / "live.svg")
    assert drawn["tcp_sendmsg"] != drawn["Reactor::Step"]


def test_a_comparison_shows_what_grew_and_what_shrank(tmp_path):
    (tmp_path / "old.folded").write_text("main;grows 10\nmain;shrinks 90\n")
    (tmp_path / "new.folded").write_text("main;grows 900\nmain;shrinks 100\n")
    result = flamegraph(tmp_path / "new.folded", f"--against={tmp_path}/old.folded",
                        f"--output={tmp_path}/both.svg")
    assert result.returncode == 0, result.stderr
    drawn = colours(tmp_path / "both.svg")
    assert (drawn["grows"], drawn["shrinks"]) == ("rgb(255,0,0)", "rgb(0,0,255)")


def test_bad_input_is_named(tmp_path):
    (tmp_path / "bad.folded").write_text("main;work 3\nno count\n")
    for what, complaint in [("nonsense", "fanin"), (2**30, "no process"),
                            (tmp_path / "bad.folded", "bad.folded:2")]:
        result = flamegraph(what, f"--output={tmp_path}/graph.svg")
        assert result.returncode == 1 and complaint in result.stderr
    assert not (tmp_path / "graph.svg").exists()
