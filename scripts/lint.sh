# shellcheck shell=bash
# Run rustfmt, clippy and shellcheck
need_build_tools
need shellcheck:shellcheck
cargo fmt --all --check
cargo clippy --locked --workspace --all-targets -- -D warnings
# `test = false` keeps these targets out of --all-targets.
cargo clippy --locked --workspace --test tools --test mounted -- -D warnings
fuzz=(--manifest-path fuzz/Cargo.toml)
cargo fmt "${fuzz[@]}" --check
cargo clippy "${fuzz[@]}" --locked --target-dir "${CARGO_TARGET_DIR:-target}" -- -D warnings
cargo fmt --manifest-path crash-tools/Cargo.toml --check
crash_tools clippy --all-targets -- -D warnings
RUSTDOCFLAGS='-D warnings' cargo doc --locked --no-deps --package winunwind
shellcheck -x run .ci/run scripts/*.sh scripts/lib/*.sh
