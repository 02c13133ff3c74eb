# shellcheck shell=bash
# Measure each speed figure beside its baseline; parts: sweep, check, unwinder, growth, memory
need_build_tools
have_gnu_time() { type -P time >/dev/null; }
need llvm-objdump-22:llvm-22 have_gnu_time:time
./run real-world --fetch-only
cargo bench --locked --workspace --bench measure -- "$@"
