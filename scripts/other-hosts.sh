# shellcheck shell=bash
# Check that the Rust code of `winunwind` compiles for Windows on ARM64 and for macOS
# shellcheck source=scripts/lib/windows.sh
source scripts/lib/windows.sh
need cc:gcc
for target in aarch64-pc-windows-msvc aarch64-apple-darwin; do
  need_std "$target" check
  # Nothing is linked, so Capstone's C need not be compiled.
  cargo_for "$target" check --package winunwind-judge --features capstone/check_only
done
