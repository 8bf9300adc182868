"""Clients get the replies that were recorded from mcrouter."""

import csv
from pathlib import Path

import pytest

from tests.harness.client import store_line
from tests.mcrouter.stand_in import config, start
from tools.lab.wire import Port

ROWS = list(csv.DictReader(Path(__file__).with_name("replies.tsv").read_text().splitlines()[1:],
                           delimiter="\t"))
SETUPS = sorted({(row["children"], row["shows errors"]) for row in ROWS})

# The cells that may differ, where a dead child's failed delete reads as NOT_FOUND.
DIFFERENT = {
    # mcrouter serves the value that was deleted.
    ("FailoverRoute", "first dead", "get again"): {"miss"},
    ("LatestRoute", "last dead", "get again"): {"miss"},
    # It depends on which child this host tries first.
    ("LatestRoute", "first dead", "delete"): {"DELETED", "NOT_FOUND"},
    ("LatestRoute", "last dead", "delete"): {"DELETED", "NOT_FOUND"},
    # In the recording the dead child was the fastest.
    ("AllFastestRoute", "last dead", "delete"): {"DELETED"},
}


def commands(key):
    return {"set": store_line("set", key, "1"), "get": f"get {key}\r\n", "gets": f"gets {key}\r\n",
            "gat": f"gat 100 {key}\r\n", "touch": f"touch {key} 100\r\n",
            "incr": f"incr {key} 1\r\n", "add": store_line("add", key, "5"),
            "delete": f"delete {key}\r\n", "delete again": f"delete {key}\r\n",
            "get again": f"get {key}\r\n"}


def result(reply):
    word = reply.split()[0].decode()
    return {"VALUE": "hit", "END": "miss", "SERVER_ERROR": "error"}.get(word, word)


@pytest.mark.parametrize("children,shows_errors", SETUPS)
def test_every_handle_answers_as_recorded(lab, children, shows_errors):
    rows = [row for row in ROWS
            if (row["children"], row["shows errors"]) == (children, shows_errors)]
    assert len(rows) == 8
    dead = {"first dead": "A", "last dead": "C"}.get(children)
    pools = {name: [lab.own(Port()) if name == dead else lab.memcached()] for name in "ABC"}
    policies = {row["handle"]: {"type": row["handle"],
                                "children": [f"PoolRoute|{name}" for name in pools]}
                for row in rows}
    flags = ["--disable-miss-on-get-errors", "--asynclog-disable"] * (shows_errors == "yes")
    client = lab.client(start(
        lab, config({"type": "PrefixSelectorRoute", "policies": policies}, pools), *flags))
    wrong = []
    for row in rows:
        for name, command in commands(row["handle"]).items():
            allowed = DIFFERENT.get((row["handle"], children, name)) if not flags else None
            if (got := result(client.talk(command))) not in (allowed or {row[name]}):
                wrong.append((row["handle"], name, got))
    assert wrong == []
