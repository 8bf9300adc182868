"""Turns perf's samples into the folded stacks that flame graphs are drawn from."""

import re
from collections import Counter
from pathlib import Path
from typing import Optional

# Samples by stack, whose frames are joined by semicolons from the outermost.
Profile = Counter[str]

KERNEL_MARK = "_[k]"
FRAME = re.compile(r"\s+[0-9a-f]+ (.*) \((.*)\)")
OPERATOR = re.compile(r"operator(\(\)|[-+*/<>=!\[\]]+)")
BRACKETS = re.compile(r"<[^<>()]*>|\([^<>()]*\)")


def readable(symbol: str) -> str:
    """A C++ name without its arguments, template arguments and our namespace."""
    for noise in "carpool::", "(anonymous namespace)::", "[abi:cxx11]":
        symbol = symbol.replace(noise, "")
    operators = OPERATOR.findall(symbol)
    symbol = OPERATOR.sub("operator", symbol)
    while BRACKETS.search(symbol):
        symbol = BRACKETS.sub("", symbol)
    if operators and symbol.endswith("operator"):
        symbol += operators[-1]
    symbol = re.sub(r"\{lambda#\d+\}", "lambda", symbol)
    return re.sub(r" const\b|\.(isra|constprop|part|cold)\b.*", "", symbol).replace(";", ":")


def fold(script: str) -> Profile:
    """`script` is the output of `perf script --fields=comm,ip,sym,dso`."""
    profile: Profile = Counter()
    for sample in filter(str.strip, script.split("\n\n")):
        thread, *lines = sample.strip("\n").split("\n")
        frames = []
        for match in filter(None, map(FRAME.fullmatch, reversed(lines))):
            symbol, place = match.groups()
            name = f"[{Path(place).name.strip('[]')}]" if symbol == "[unknown]" else symbol
            frames.append(readable(name) + KERNEL_MARK * place.startswith("[kernel"))
        profile[";".join([thread.strip(), *frames])] += 1
    return profile


def read(path: Path) -> Profile:
    profile: Profile = Counter()
    for number, line in enumerate(path.read_text().splitlines(), 1):
        stack, _, count = line.rpartition(" ")
        if not stack or not count.isdigit():
            raise ValueError(f"{path}:{number}: expected a stack and its count")
        profile[stack] += int(count)
    if not profile.total():
        raise ValueError(f"{path} has no samples")
    return profile


def spell(profile: Profile, earlier: Optional[Profile] = None) -> str:
    """With `earlier`, each stack has two counts, and the first is scaled to the same total."""
    if earlier is None:
        return "".join(f"{stack} {count}\n" for stack, count in sorted(profile.items()))
    scale = profile.total() / earlier.total()
    return "".join(f"{stack} {round(earlier[stack] * scale)} {profile[stack]}\n"
                   for stack in sorted({*profile, *earlier}))


def kernel_share(profile: Profile) -> float:
    return sum(count for stack, count in profile.items() if KERNEL_MARK in stack) / profile.total()
