"""Compiles a target's sources as one unit. Most of the time would go to reading the same headers."""

def _unit(name, srcs):
    """Returns the target's `srcs`, and the dependency that brings the files that they include."""
    sources = [src for src in srcs if src.endswith(".cc")]

    # GCC takes an included file for a header, where a coroutine must hold no private type.
    lines = ["#ifndef __clang__", "#pragma GCC diagnostic ignored \"-Wsubobject-linkage\"", "#endif"]
    lines += ["#include \"%s/%s\"" % (native.package_name(), src) for src in sources]
    native.genrule(
        name = name + "_unit",
        outs = [name + "_unit.cc"],
        cmd = "printf '%%s\\n' '%s' >$@" % "' '".join(lines),
    )
    native.cc_library(name = name + "_sources", textual_hdrs = sources, visibility = ["//visibility:private"])
    return [name + "_unit.cc"] + [src for src in srcs if src not in sources], [name + "_sources"]

def unity_library(name, srcs, deps = [], **arguments):
    unit, sources = _unit(name, srcs)
    native.cc_library(name = name, srcs = unit, deps = deps + sources, **arguments)

def unity_test(name, srcs, deps = [], **arguments):
    unit, sources = _unit(name, srcs)

    # Optimising the tests' macros and templates takes far longer than running them.
    native.cc_test(name = name, srcs = unit, deps = deps + sources, copts = ["-O0"], **arguments)
