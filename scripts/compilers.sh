# shellcheck shell=bash
# Check what clang, GCC, NASM and Cranelift produce, and pairs of wrong and right unwind data
need_build_tools
need_llvm
need nasm:nasm x86_64-w64-mingw32-gcc:gcc-mingw-w64-x86-64-win32 \
  x86_64-w64-mingw32-g++:g++-mingw-w64-x86-64-win32
tool_tests compilers::

# The indented lines are the findings' messages, whose wording is free to change.
cargo build --locked --workspace --example cranelift
"${CARGO_TARGET_DIR:-target}/debug/examples/cranelift" | grep -v '^    ' |
  diff -u harness/tests/tools/compilers/cranelift.txt -
