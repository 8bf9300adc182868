"""docs/reference/configuration.md has every key that the program takes, and no other."""

import re
import subprocess
from collections import defaultdict
from pathlib import Path

import pytest

from tests.harness.lab import CARPOOL, SANITIZED

pytestmark = pytest.mark.skipif(SANITIZED, reason="it starts the program some 2,000 times")

POOLS = "pools: {a: {servers: a}}\n"
# For each place that a key can stand in: its heading in the reference, and a file with KEY there.
PLACES = {
    "The proxy": "KEY: 1",
    "Listeners": POOLS + "listen: {KEY: 1}",
    "Pools": "pools: {a: {KEY: 1}}",
    "Servers": "pools: {a: {servers: {KEY: 1}}}",
    "Routes": POOLS + "routes: {KEY: 1}",
    "A rate limit": "pools: {a: {type: rate_limit, limits: {KEY: 1}}}",
}


def documented_keys():
    """The first columns of the tables, by heading or by the route types in the second column."""
    keys = defaultdict(set, discard=set())
    for section in re.split(r"^#+ ", Path("docs/reference/configuration.md").read_text(),
                            flags=re.M):
        heading = section.partition("\n")[0]
        place = "Pools" if heading.startswith("With ") else heading
        for first, second in re.findall(r"^\| (`.*?)\|(.*?)\|", section, re.M):
            for owner in re.findall(r"`(\w+)`", second) if place == "Route types" else [place]:
                keys[owner].update(re.findall(r"`(\w+)`", first))
    return keys


DOCUMENTED = documented_keys()
ROUTE_TYPES = sorted(DOCUMENTED.keys() - PLACES.keys())
# Every key is a string in the program, so these are all the words that could be one.
WORDS = {word.decode()
         for word in re.findall(rb"([a-z][a-z0-9_]{1,30})\0", Path(CARPOOL).read_bytes())}


def complaint(folder, text):
    (folder / "c.yaml").write_text(text)
    return subprocess.run([CARPOOL, "--check", f"--config={folder}/c.yaml"],
                          capture_output=True, text=True).stderr


def edit_distance(one, other):
    row = range(len(other) + 1)
    for i, letter in enumerate(one, 1):
        above, row = row, [i]
        for j, theirs in enumerate(other):
            row.append(min(row[j] + 1, above[j + 1] + 1, above[j] + (letter != theirs)))
    return row[-1]


def accepted_keys(folder, file, listed):
    """The keys that the program takes in place of KEY. Each listed one is tried."""
    keys = set()
    words = sorted(WORDS | listed, key=lambda word: (len(word), word))
    while words:
        word = words.pop()
        answer = complaint(folder, file.replace("KEY", f"'{word}'"))
        if nearest := re.search(rf"unknown key '{word}'.*did you mean '(\w+)'", answer):
            # It suggests the nearest key, so no word that is nearer needs to be tried.
            distance = edit_distance(word, nearest[1])
            words = [other for other in words
                     if other in listed or edit_distance(word, other) >= distance]
        elif f"'{word}' belongs" not in answer:
            keys.add(word)
    return keys


def test_it_has_every_route_type(tmp_path):
    known = complaint(tmp_path, "pools: {a: {type: x}}").partition("is not one of ")[2]
    assert ROUTE_TYPES == known.strip().split(", ")


@pytest.mark.parametrize("heading", PLACES)
def test_it_has_the_keys_of_each_place(tmp_path, heading):
    listed = DOCUMENTED[heading]
    assert listed == accepted_keys(tmp_path, PLACES[heading], listed)


@pytest.mark.parametrize("name", ROUTE_TYPES)
def test_it_has_the_keys_of_each_route_type(tmp_path, name):
    listed = DOCUMENTED[name]
    file = "pools: {a: {type: %s, KEY: 1}}" % name
    assert listed == accepted_keys(tmp_path, file, listed) - {"type"}
