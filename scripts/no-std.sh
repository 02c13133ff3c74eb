# shellcheck shell=bash
# Link the unwinder with no std, no allocator and no way to panic
need cc:gcc
command -v rustc >/dev/null || fail "please install Rust, for example with rustup"
out=${CARGO_TARGET_DIR:-target}/no-std
mkdir -p "$out"
flags=(--edition 2024 -C opt-level=3 -C panic=abort -C codegen-units=1 -D warnings --out-dir "$out")
rustc "${flags[@]}" --crate-type rlib --crate-name winunwind unwinder/src/lib.rs
# rustc refuses this if std or alloc is in use, and the linker if a panic is left. The C library
# supplies memcpy and its kin.
rustc "${flags[@]}" --crate-type cdylib -C lto -C link-arg=-Wl,--no-undefined -l c \
  --extern winunwind="$out/libwinunwind.rlib" unwinder/tests/no_std/probe.rs
echo "winunwind links with no std, no allocator and no panic"
