"""Draws an interactive flame graph of carpool: its own frames in blue, the kernel's in orange.

  tools/flamegraph multi                         under one of the benchmark's workloads
  tools/flamegraph 4242                          of a carpool that is running
  tools/flamegraph multi --against OLD.folded    beside an earlier run: red has grown, blue shrunk

The stacks are kept beside the graph, in a file that ends in .folded. It can be drawn again too.
"""

import argparse
import os
import shutil
import subprocess
import sys
import tempfile
import zlib
from pathlib import Path
from typing import Optional, Sequence

from benchmarks import stacks
from benchmarks.rig import LOAD_CORE, Rig, add_programs, on_core
from benchmarks.shapes import NAMED

DEBIANS_RENDERER = "/usr/share/perl5/Devel/NYTProf/flamegraph.pl"
PERMISSION = "It takes root, or kernel.perf_event_paranoid at 1 and kernel.kptr_restrict at 0."


def record(pid: int, seconds: float, wrapper: Sequence[str] = ()) -> stacks.Profile:
    with tempfile.TemporaryDirectory() as folder:
        data = f"{folder}/perf.data"
        # The clock needs no hardware counters, which virtual machines lack.
        done = subprocess.run([*wrapper, "perf", "record", "--quiet", "--no-buildid", "-g",
                               "--event=cpu-clock", "--freq=1999", f"--pid={pid}",
                               f"--output={data}", "--", "sleep", str(seconds)])
        if done.returncode != 0:
            sys.exit(f"perf failed. {PERMISSION}")
        return stacks.fold(subprocess.run(
            ["perf", "script", "--no-inline", "--fields=comm,ip,sym,dso", f"--input={data}"],
            check=True, stdout=subprocess.PIPE, text=True, errors="replace").stdout)


def record_workload(options: argparse.Namespace) -> stacks.Profile:
    if len(os.sched_getaffinity(0)) < 2:
        sys.exit("a workload needs two cores")
    shape = NAMED[options.what]
    with Rig(options, shape.servers, shape.round_trip_us) as rig:
        proxy = rig.carpool(*options.flags.split())
        rig.warm_up(proxy, *shape.load)
        command = rig.load_command(proxy, *shape.load, "--nopreload", "--noprogress",
                                   f"--duration={options.seconds + 1}s")
        with subprocess.Popen(command, stdout=subprocess.DEVNULL) as load:
            profile = record(proxy.process.pid, options.seconds, on_core(LOAD_CORE))
    if load.returncode != 0:
        sys.exit("the load failed")
    return profile


def obtain(options: argparse.Namespace) -> stacks.Profile:
    if options.what in NAMED:
        return record_workload(options)
    if options.what.endswith(".folded"):
        return stacks.read(Path(options.what))
    if not options.what.isdigit():
        sys.exit(f"'{options.what}' is no pid, no .folded file, and none of {', '.join(NAMED)}")
    if not Path(f"/proc/{options.what}").exists():
        sys.exit(f"there is no process {options.what}")
    return record(int(options.what), options.seconds)


def colour(frame: str) -> str:
    shade = zlib.crc32(frame.encode()) % 50
    if frame.endswith(stacks.KERNEL_MARK):
        return f"rgb(240,{150 + shade},{60 + shade})"
    return f"rgb({100 + shade},{170 + shade},235)"


def render(profile: stacks.Profile, earlier: Optional[stacks.Profile], title: str) -> str:
    frames = {frame for stack in profile for frame in stack.split(";")}
    with tempfile.TemporaryDirectory() as folder:
        # Debian's renderer cannot tell the kernel's frames, but it takes a colour for each name.
        Path(folder, "palette.map").write_text("".join(
            f"{frame.removesuffix(stacks.KERNEL_MARK)}->{colour(frame)}\n" for frame in frames))
        return subprocess.run(
            ["perl", shutil.which("flamegraph.pl") or DEBIANS_RENDERER, f"--title={title}", "--cp",
             "--minwidth=1"], input=stacks.spell(profile, earlier).replace(stacks.KERNEL_MARK, ""),
            cwd=folder, check=True, stdout=subprocess.PIPE, text=True).stdout


def main() -> None:
    parser = argparse.ArgumentParser(prog="tools/flamegraph", description=__doc__,
                                     formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("what", metavar="WORKLOAD|PID|FILE.folded")
    parser.add_argument("--seconds", type=float, default=5)
    parser.add_argument("--flags", default="", help="for carpool, as --flags=--engine=epoll")
    parser.add_argument("--against", type=Path, metavar="FILE.folded")
    parser.add_argument("--output", type=Path, metavar="FILE.svg", help="results/flame-WHAT.svg")
    add_programs(parser)
    options = parser.parse_args()
    if options.seconds <= 0:
        parser.error("--seconds must be positive")
    name = Path(options.what).stem.removeprefix("flame-")
    output = options.output or Path(f"results/flame-{name}{'-diff' * bool(options.against)}.svg")
    try:
        earlier = stacks.read(options.against) if options.against else None
        profile = obtain(options)
        if not profile:
            sys.exit("there are no samples: the process was idle")
        output.parent.mkdir(parents=True, exist_ok=True)
        output.with_suffix(".folded").write_text(stacks.spell(profile))
        output.write_text(render(profile, earlier, f"carpool: {name}"))
    except (OSError, ValueError) as error:
        sys.exit(str(error))
    if not any(stacks.KERNEL_MARK in stack for stack in profile):
        print(f"The kernel's frames are missing. {PERMISSION}", file=sys.stderr)
    print(f"{output}: {sum(profile.values()):,} samples, "
          f"{stacks.kernel_share(profile):.0%} of them in the kernel")


if __name__ == "__main__":
    main()
