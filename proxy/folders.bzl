"""The folders of proxy/, lowest first. None may use one that comes after it."""

load("//tools:unity.bzl", "unity_library")

FOLDERS = [
    "runtime",
    "config",
    "core",
    "security",
    "upstream",
    "routing",
    "routes",
    "formats",
    "client",
    "control",
    "reactor",
    "admin",
    "app",
]

def proxy_folder(name, deps, srcs = [], also_seen_by = []):
    """Makes one library of the package.

    Args:
      name: of the folder.
      deps: as of cc_library.
      srcs: beside the folder's own.
      also_seen_by: packages outside proxy/, beside the tests and benchmarks.
    """
    unity_library(
        name = name,
        srcs = native.glob(["**/*.cc"]) + srcs,
        hdrs = native.glob(["**/*.h"]),
        deps = deps,
        visibility = ["//proxy/%s:__pkg__" % above for above in FOLDERS[FOLDERS.index(name) + 1:]] +
                     ["//benchmarks:__subpackages__", "//tests:__subpackages__"] + also_seen_by,
    )
