"""The shapes of traffic that are measured: the servers, their distance, and the load."""

import random
from dataclasses import dataclass


@dataclass(frozen=True)
class Shape:
    workload: str  # of the load generator
    overrides: tuple[str, ...] = ()
    servers: int = 3
    round_trip_us: int = 0

    @property
    def load(self) -> list[str]:
        return [f"--workload={self.workload}", *self.overrides]


ROWS = {
    **{name: Shape(name)
       for name in ("idle", "fanin", "pipe", "multi", "hot", "mixed", "big", "few", "some")},
    "lan": Shape("lan", servers=8, round_trip_us=250),
    "wide": Shape("wide", servers=32),
    "wide_far": Shape("wide", servers=8, round_trip_us=1_000),
    "spread": Shape("mixed", servers=32),
    "deep": Shape("deep", round_trip_us=3_000),
    "region": Shape("region", servers=2, round_trip_us=20_000),
    "short": Shape("short"),
}
NAMED = {**ROWS, "meta": Shape("meta")}


def parse_shape(text: str) -> Shape:
    """A name, or a list such as servers=8,round_trip_us=500,connections=14,keys_per_get=40."""
    if text in NAMED:
        return NAMED[text]
    try:
        fields = dict(field.split("=") for field in text.split(","))
        place = {name: int(fields.pop(name))
                 for name in ("servers", "round_trip_us") if name in fields}
    except ValueError:
        raise ValueError(
            f"'{text}' is no list of NAME=VALUE, and none of {', '.join(NAMED)}") from None
    return Shape("idle", tuple(f"--{name}={value}" for name, value in fields.items()), **place)


def draw_shape(seed: int) -> str:
    """A shape as `parse_shape` reads it, with at most 20,000 keys and 16 MB in flight."""
    pick = random.Random(seed).choice
    while True:
        connections, depth = pick([1, 2, 6, 14, 40, 100, 300]), pick([1, 1, 1, 4, 20, 200])
        width, value_bytes = pick([1, 1, 8, 40, 200, 900]), pick([30, 100, 400, 2_000, 20_000])
        keys_in_flight = connections * depth * width
        if keys_in_flight <= 20_000 and keys_in_flight * value_bytes <= 16e6:
            break
    fields = {"servers": pick([1, 2, 5, 12, 24, 48]),
              "round_trip_us": pick([0, 0, 100, 500, 2_000, 10_000, 50_000]),
              "connections": connections, "depth": depth, "keys_per_get": width,
              "value_bytes": value_bytes, "keys": min(50_000, 40_000_000 // value_bytes),
              "zipf": pick([0, 0.99]), "set_percent": pick([0, 5, 30]),
              "requests_per_connection": pick([0, 0, 0, 10 * depth])}
    return ",".join(f"{name}={value}" for name, value in fields.items() if value != 0)
