"""Runs Python tests, which drive the real programs, under Bazel."""

def pytest_files(name, srcs, data):
    """Makes one test target of each file.

    Args:
      name: of the suite of them all.
      srcs: the test files.
      data: the programs and other files that they use.
    """
    for src in srcs:
        native.sh_test(
            name = src[:-len(".py")],
            srcs = ["//tests:pytest.sh"],
            args = ["$(location %s)" % src],
            data = [src, "//tests:harness"] + data,
        )
    native.test_suite(name = name, tests = [src[:-len(".py")] for src in srcs])
