# shellcheck shell=bash
# Hold the encoder and the decoder of x64 version 3 against LLVM 23; not in CI
need_build_tools
# shellcheck source=scripts/lib/debian.sh
source scripts/lib/debian.sh

# Only Debian sid has LLVM 23, and its versions do not last. Its programs run here through its own
# loader and libraries, so nothing is installed.
unpack_llvm_23() {
  local root=$1/root package tool
  local libraries=$root/usr/lib/x86_64-linux-gnu
  [[ $(uname -m) == x86_64 ]] || fail "set WINUNWIND_LLVM_23 to the folder of LLVM 23's programs"
  mkdir -p "$1/bin"
  debian_download sid amd64 "$1" llvm-23 clang-23 libllvm23 libclang-cpp23 libc6 libstdc++6 \
    libgcc-s1 libedit2 libffi8 libxml2-16 libz3-4 libzstd1 zlib1g libtinfo6 libbsd0 libmd0
  for package in "$1"/*.deb; do
    dpkg-deb --extract "$package" "$root"
    rm "$package"
  done
  for tool in llvm-mc llvm-readobj clang; do
    printf '#!/usr/bin/env bash\nexec %q --library-path %q %q "$@"\n' \
      "$libraries/ld-linux-x86-64.so.2" "$libraries:$root/usr/lib/llvm-23/lib" \
      "$root/usr/lib/llvm-23/bin/$tool" >"$1/bin/$tool"
    chmod +x "$1/bin/$tool"
  done
}

if [[ ! ${WINUNWIND_LLVM_23:-} ]]; then
  export WINUNWIND_LLVM_23=$PWD/target/llvm-23/bin
  [[ -x $WINUNWIND_LLVM_23/clang ]] || unpack_llvm_23 "$PWD/target/llvm-23"
fi
tool_tests llvm::version3:: --ignored --nocapture "$@"
