# shellcheck shell=bash
# Hold what `fix` writes against the emulator, assemblers, linkers, Wine and shipped libraries
need_build_tools
need_llvm
need nasm:nasm x86_64-w64-mingw32-gcc:gcc-mingw-w64-x86-64-win32 \
  x86_64-w64-mingw32-g++:g++-mingw-w64-x86-64-win32 wine:wine wine:wine64
./run wine --fetch-only
./run real-world --fetch-only

unset DISPLAY
export WINEPREFIX=$PWD/target/wine-prefix WINEDEBUG=-all
export WINEDLLOVERRIDES="mscoree,mshtml,winemenubuilder.exe,winedbg.exe="
mkdir -p "$WINEPREFIX"
# Two programs must not both find the prefix unmade.
wine wineboot --init 2>/dev/null

tool_tests fix:: --skip fix::shipped
tool_tests fix::shipped --nocapture
cargo test --locked --workspace --lib -- proofs::fixing --ignored --nocapture
