# shellcheck shell=bash
# Put `harness` on the PATH; takes the flags of `cargo install`
need_build_tools
cargo install --locked --path harness --target-dir "${CARGO_TARGET_DIR:-target}" "$@"
