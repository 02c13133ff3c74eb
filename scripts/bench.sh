# shellcheck shell=bash
# Measure each speed figure beside its baseline; parts: check, commands, growth, sweep, unwinder, memory
have_gnu_time() { type -P time >/dev/null; }
need llvm-objdump-22:llvm-22 have_gnu_time:time
./run real-world --fetch-only

(($#)) || set -- check commands growth sweep unwinder memory
for part; do
  case $part in
    # These build no emulator.
    check | commands | growth) cargo bench --locked --package winunwind-checker --bench speed -- "$part" ;;
    *)
      need_build_tools
      cargo bench --locked --workspace --bench measure -- "$part"
      ;;
  esac
done
