# shellcheck shell=bash
# Test the minidump example on dumps that a MinGW program writes of itself under Wine
command -v cargo >/dev/null || fail "please install Rust, for example with rustup"
need cc:gcc x86_64-w64-mingw32-gcc:gcc-mingw-w64-x86-64-win32 wine:wine wine:wine64

unset DISPLAY
export WINEPREFIX=$PWD/target/wine-prefix WINEDEBUG=-all
export WINEDLLOVERRIDES="mscoree,mshtml,winemenubuilder.exe,winedbg.exe="
mkdir -p "$WINEPREFIX"
crash_tools test --test minidump
