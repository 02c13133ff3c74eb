# shellcheck shell=bash
# Building for Windows on Linux, and running the result under Wine.

windows_target=x86_64-pc-windows-gnu
# Rust's library for the targets that rustup does not have.
sysroot=$PWD/target/tools/sysroot-$(rustc --version | cut -d' ' -f2)

# need_std TARGET build|check
# Makes Rust's library for TARGET available to cargo. Where there is conda-forge it is built from
# source, since such a machine may not reach rustup's server.
need_std() {
  local target=$1 source=$sysroot/lib/rustlib/src/rust/library folder=$sysroot/lib/rustlib/$1/lib
  [[ -d $(rustc --print target-libdir --target "$target") ]] && return
  if ! command -v micromamba >/dev/null; then
    rustup target add "$target" >&2
    return
  fi
  [[ -d $source ]] || micromamba create --yes --quiet --prefix "$sysroot" --channel conda-forge \
    --no-deps "rust-src=${sysroot##*-}" >&2
  if [[ ! -d $folder ]]; then
    echo "./run: building Rust's library for $target" >&2
    # From outside the checkout, whose settings are not meant for it.
    (cd / && RUSTC_BOOTSTRAP=1 RUSTFLAGS=-Zforce-unstable-if-unmarked \
      cargo "$2" --quiet --release --locked --target "$target" --target-dir "$sysroot/build" \
      --manifest-path "$source/sysroot/Cargo.toml" --features backtrace,panic-unwind)
    mkdir -p "$folder.new"
    cp "$sysroot/build/$target"/release/deps/*.r[lm]* "$folder.new"
    if [[ $target == "$windows_target" ]]; then
      for part in rsbegin rsend; do
        RUSTC_BOOTSTRAP=1 rustc --target "$target" -O --emit=obj "$source/rtstartup/$part.rs" \
          -o "$folder.new/$part.o"
      done
    fi
    mv "$folder.new" "$folder"
  fi
  export "CARGO_TARGET_$(tr a-z- A-Z_ <<<"$target")_RUSTFLAGS=--sysroot $sysroot"
}

need_windows_compiler() {
  command -v cargo >/dev/null || fail "please install Rust, for example with rustup"
  need cc:gcc x86_64-w64-mingw32-gcc:gcc-mingw-w64-x86-64-win32
  need_std "$windows_target" build
}

need_wine() {
  need wine:wine wine:wine64
  unset DISPLAY
  export WINEPREFIX=$PWD/target/wine-prefix WINEDEBUG=-all
  export WINEDLLOVERRIDES="mscoree,mshtml,winemenubuilder.exe,winedbg.exe="
  export CARGO_TARGET_X86_64_PC_WINDOWS_GNU_RUNNER=wine
  local system=$WINEPREFIX/drive_c/windows/system32
  mkdir -p "$WINEPREFIX"
  [[ -d $system ]] || wine wineboot --init >&2
  # Wine 8 lacks the DLL that every Rust program gets its random numbers from.
  [[ -f $system/bcryptprimitives.dll ]] ||
    x86_64-w64-mingw32-gcc -shared -x c - -ladvapi32 -o "$system/bcryptprimitives.dll" <<'C'
#include <windows.h>
#include <ntsecapi.h>
__declspec(dllexport) BOOL WINAPI ProcessPrng(PBYTE bytes, SIZE_T size) {
  return RtlGenRandom(bytes, (ULONG)size);
}
C
}

cross_builds=$PWD/target/cross

# cargo_for TARGET COMMAND [ARGUMENTS]
# Builds the checker without optimising it, which would take longer than its tests do.
cargo_for() {
  cargo "$2" --locked --package winunwind-checker --target "$1" --target-dir "$cross_builds" \
    --config 'profile.dev.opt-level=0' --config 'profile.dev.package."*".opt-level=0' "${@:3}"
}
