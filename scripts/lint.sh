# shellcheck shell=bash
# Run rustfmt, clippy and shellcheck
need_build_tools
need shellcheck:shellcheck
cargo fmt --all --check
cargo clippy --locked --workspace --all-targets -- -D warnings
# `test = false` keeps this target out of --all-targets.
cargo clippy --locked --workspace --test tools -- -D warnings
shellcheck -x run .ci/run scripts/*.sh scripts/lib/*.sh
