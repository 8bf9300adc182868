#!/bin/sh
# The sanitizers' build is some thirty times slower.
if [ -n "${CARPOOL_SANITIZED:-}" ]; then seeds=100; else seeds=6000; fi
export ASAN_OPTIONS=abort_on_error=1 UBSAN_OPTIONS=abort_on_error=1
# These reach rare races: a refused write behind one in flight, and an append to a key in doubt.
for seed in 26616 36706 61416 70706 77596; do tests/simulation/simulate --seed=$seed || exit 1; done
exec tests/simulation/simulate --seeds=$seeds
