#!/bin/sh
# Debian's interpreter, since it is the one that sees Debian's modules.
export PYTHONDONTWRITEBYTECODE=1 PYTEST_DISABLE_PLUGIN_AUTOLOAD=1 PATH="$PATH:/usr/sbin"
exec /usr/bin/python3 -m pytest -p no:cacheprovider --rootdir=. --tb=short \
  --junitxml="$XML_OUTPUT_FILE" ${TESTBRIDGE_TEST_ONLY:+-k "$TESTBRIDGE_TEST_ONLY"} "$@"
