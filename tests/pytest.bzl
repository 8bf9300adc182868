"""Runs Python tests, which drive the real programs, under Bazel."""

def pytest_files(name, srcs, data, engines = ["io_uring"], sanitized_on_all = [], on_first_only = [], long = [], tags = []):
    """Makes one test target of each file.

    Args:
      name: of the suite of them all.
      srcs: the test files.
      data: the programs and other files that they use.
      engines: of carpool. Each file runs once on each.
      sanitized_on_all: the files that do so under the sanitizers too; the rest use the first.
      on_first_only: the files that are about routes, which no engine changes.
      long: the files that wait for minutes, and so run in three parts side by side. Under the
        sanitizers each of their tests has one case.
      tags: of every test.
    """
    tests = []
    for src in srcs:
        for engine in engines[:1] if src in on_first_only else engines:
            tests.append(src[:-len(".py")] + ("" if engine == engines[0] else "_" + engine))
            native.sh_test(
                name = tests[-1],
                srcs = ["//tests:pytest.sh"],
                args = ["$(location %s)" % src],
                data = [src, "//tests:harness"] + data,
                env = {"CARPOOL_ENGINE": engine},
                shard_count = 3 if src in long else None,
                tags = tags + ([] if engine == engines[0] or src in sanitized_on_all else ["unsanitized"]),
            )
    native.test_suite(name = name, tests = tests)
