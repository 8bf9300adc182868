#!/bin/sh
# The sanitizers' build is some thirty times slower.
if [ -n "${CARPOOL_SANITIZED:-}" ]; then seeds=60; else seeds=3000; fi
export ASAN_OPTIONS=abort_on_error=1 UBSAN_OPTIONS=abort_on_error=1
exec tests/simulation/simulate --seeds=$seeds
