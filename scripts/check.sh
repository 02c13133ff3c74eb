# shellcheck shell=bash
# Check binaries with `winunwind check`, which builds with no emulator; takes its arguments
command -v cargo >/dev/null || fail "please install Rust, for example with rustup"
need cc:gcc
cargo build --locked --package winunwind-checker --bin winunwind >&2
program=$(realpath "${CARGO_TARGET_DIR:-target}/debug/winunwind")
cd "${caller_dir:?}" || exit
exec "$program" check "$@"
