# shellcheck shell=bash
# Make wheels and archives in target/dist; parts: linux, windows, harness (default: all)
# shellcheck source=scripts/lib/windows.sh
source scripts/lib/windows.sh
need python3:python3 cc:gcc
target=${CARGO_TARGET_DIR:-$PWD/target}
host=$(rustc --print host-tuple)

(($#)) || set -- linux windows harness
for part; do
  case $part in
    linux) triple=$host package=checker file=winunwind ;;
    windows) triple=$windows_target package=checker file=winunwind.exe ;;
    harness) triple=$host package=harness file=harness ;;
    *) fail "dist has no part '$part'" ;;
  esac
  [[ $part != windows ]] || need_windows_compiler
  [[ $part != harness ]] || need_build_tools
  cargo build --locked --release --config profile.release.strip=true --target "$triple" \
    --package "winunwind-$package" --bin "${file%.exe}" >&2
  python3 scripts/lib/pack.py "$target/$triple/release/$file" "$triple" "$target/dist"
done
