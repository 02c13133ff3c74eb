#!/usr/bin/env bash
# Cargo's runner for the unwinder's test binary under `./run mutants`. It stops at the first group
# of tests that fails, and names it.
# Limits on processor time and memory end a mutant that loops, however busy the machine is.
ulimit -t 4 -v 2000000 -c 0

binary=$1
group() {
  "$binary" --test-threads 1 "${@:2}" && return
  echo "killed by: $1"
  exit 1
}

group sweep --ignored transcript::sweep
group corpus --ignored transcript::corpus
group 'written tests' --skip any_bytes
group 'property tests' any_bytes
