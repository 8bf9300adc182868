"""Each kind of pool, made of three servers. Keys go to the one named "main"."""

POOLS = {
    "sharded": lambda a, b, c: {"main": {"servers": [a, b, c]}},
    "three links": lambda a, b, c: {"main": {"servers": [a, b], "connections": 3, "window": 2}},
    # The refill at the start would be a second client.
    "replicated": lambda a, b, c: {"main": {"replicas": [a, b, c], "refill": False}},
    "cache_aside": lambda a, b, c: {"main": {"replicas": [a, b, c], "writes": "cache_aside",
                                             "score": "equal"}},
    "gutter": lambda a, b, c: {"main": {"servers": [a, b], "gutter": "spare"},
                               "spare": {"servers": c}},
    "sharded replica": lambda a, b, c: {"main": {"replicas": ["one", c]},
                                        "one": {"servers": [a, b]}},
    "warming": lambda a, b, c: {"main": {"servers": [a, b], "warm_from": "warm"},
                                "warm": {"servers": c}},
}
