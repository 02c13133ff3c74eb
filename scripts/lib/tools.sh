# shellcheck shell=bash
# Finding and installing what the commands need.

fail() {
  echo "./run: $*" >&2
  exit 2
}

as_root() {
  if [[ $(id -u) == 0 ]]; then
    "$@"
  elif command -v sudo >/dev/null; then
    sudo "$@"
  else
    fail "this needs root, and there is no sudo: $*"
  fi
}

have_libclang() {
  local folder
  for folder in "${LIBCLANG_PATH:-}" /usr/lib/llvm-*/lib /usr/lib64 /usr/lib /usr/local/lib; do
    compgen -G "$folder/libclang.so*" >/dev/null && return
  done
  return 1
}

have_python_headers() {
  python3 -c '
import os, sys, sysconfig
sys.exit(not os.path.exists(sysconfig.get_path("include") + "/Python.h"))' 2>/dev/null
}

# need PROBE:PACKAGE...
# Installs each Debian package whose probe fails. A probe is a program that must be on the PATH,
# or a function named have_* that must succeed.
need() {
  local pair probe missing=()
  for pair; do
    probe=${pair%%:*}
    case $probe in
      have_*) "$probe" ;;
      *) command -v "$probe" >/dev/null ;;
    esac || missing+=("${pair#*:}")
  done
  ((${#missing[@]})) || return 0
  command -v apt-get >/dev/null ||
    fail "please install your system's packages for: ${missing[*]} (these are Debian's names)"
  echo "./run: installing ${missing[*]}" >&2
  as_root apt-get update -qq >&2
  as_root env DEBIAN_FRONTEND=noninteractive \
    apt-get install -y -qq --no-install-recommends "${missing[@]}" >&2
}

# What Unicorn and Keystone build with.
need_build_tools() {
  command -v cargo >/dev/null || fail "please install Rust, for example with rustup"
  need cc:gcc c++:g++ make:make cmake:cmake pkg-config:pkg-config \
    have_libclang:libclang-dev have_python_headers:python3-dev
}

# need_cargo_tool CRATE VERSION
need_cargo_tool() {
  command -v cargo >/dev/null || fail "please install Rust, for example with rustup"
  cargo "${1#cargo-}" --version >/dev/null 2>&1 && return
  echo "./run: installing $1" >&2
  # A tool's own profile may optimise its dependencies, which takes longer than any of our runs.
  cargo install --locked --debug --version "$2" "$1" >&2 \
    --config 'profile.dev.package."*".opt-level=0' --config profile.dev.debug=0
}

# need_conda_tool PROGRAM PACKAGE
# For what Debian lacks.
need_conda_tool() {
  local folder=$PWD/target/tools/$2
  PATH=$PATH:$folder/bin
  command -v "$1" >/dev/null && return
  command -v micromamba >/dev/null ||
    fail "please install $2, or micromamba so that it can come from conda-forge"
  echo "./run: installing $2" >&2
  micromamba create --yes --quiet --prefix "$folder" --channel conda-forge "$2" >&2
}

need_llvm() {
  need llvm-readobj-22:llvm-22 clang-22:clang-22 lld-link-22:lld-22
}

# Builds the harness, and runs it in the folder that ./run was called from.
harness() {
  local root=$PWD
  cargo build --locked --workspace --bin harness >&2
  (cd "${caller_dir:?}" && "${CARGO_TARGET_DIR:-$root/target}/debug/harness" "$@")
}

# Runs the tests under harness/tests/tools, which need outside programs.
tool_tests() {
  cargo test --locked --workspace --test tools -- "$@"
}

# crash_tools COMMAND [ARGUMENTS]
# Runs cargo on crash-tools/, which is outside the workspace.
crash_tools() {
  cargo "$1" --locked --manifest-path crash-tools/Cargo.toml --target-dir target/crash-tools "${@:2}"
}
