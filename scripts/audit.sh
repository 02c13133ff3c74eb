# shellcheck shell=bash
# Hold the analysis against the emulator: [FILTER] of the tests in harness/src/audit
./run real-world --fetch-only
cargo test --locked --workspace --lib -- "audit::${1:-}" --ignored --nocapture --test-threads 1
