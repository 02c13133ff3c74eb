# shellcheck shell=bash
# Run the tests that need only the build tools; takes the flags of `cargo test`
need_build_tools
cargo test --locked --workspace "$@"
