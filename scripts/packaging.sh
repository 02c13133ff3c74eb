# shellcheck shell=bash
# Try each way to install the last commit; parts: library, git, wheel, crates, dist (default: all)
need_build_tools
need git:git

root=$PWD
target=${CARGO_TARGET_DIR:-$root/target}
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT

# Runs the three main commands of the `harness` at $1, in an empty folder and with nothing else on
# the PATH.
try_harness() {
  local folder
  folder=$(mktemp -d -p "$scratch")
  (
    cd "$folder" || exit
    # push rbx; nop; pop rbx; ret, described as a push of register $1.
    write_case() {
      printf 'arch = "x64"\n[[function]]\nasm = "push rbx\\nnop\\npop rbx\\nret"\nunwind = "01 01 01 00 01 %s0 00 00"\n' "$1"
    }
    write_case 3 >good.toml
    write_case 6 >bad.toml
    PATH='' "$1" sweep --cases 200 --report report >/dev/null
    [[ -s report/index.html ]] || fail "$1 wrote no report"
    PATH='' "$1" replay good >/dev/null
    PATH='' "$1" check good.toml >/dev/null
    status=0
    PATH='' "$1" check bad.toml >/dev/null || status=$?
    [[ $status == 1 ]] || fail "$1 exits with $status on a wrong table"
  )
}

# Checks a DLL with the `winunwind` at $1, away from the checkout and with nothing on the PATH.
try_winunwind() {
  local folder status=0
  folder=$(mktemp -d -p "$scratch")
  cp "$root"/harness/tests/suite/release/stored/stripped.{dll,toml} "$folder"
  (cd "$folder" && PATH='' "$1" check stripped.dll --report report >/dev/null) || status=$?
  [[ $status == 1 && -s $folder/report/index.html ]] || fail "$1 exits with $status on a wrong DLL"
  (cd "$folder" && PATH='' "$1" check stripped.dll --baseline stripped.toml >/dev/null)
}

# Unpacks what `cargo package` makes into $scratch/crates.
unpack_crates() {
  [[ -d $scratch/crates ]] && return
  cargo package --quiet --locked --workspace --no-verify --allow-dirty --target-dir "$scratch/package"
  for archive in "$scratch"/package/package/*.crate; do
    local name=${archive##*/}
    mkdir -p "$scratch/crates/${name%-*}"
    tar -xzf "$archive" -C "$scratch/crates/${name%-*}" --strip-components 1
  done
}

# A new project that depends on winunwind alone, with the README's example for its main.
part_library() {
  unpack_crates
  cd "$scratch" || exit
  cargo new --quiet --vcs none walker
  cd walker || exit
  cargo add --quiet --offline --path ../crates/winunwind
  awk '/^```/ { inside = /^```rust/; next } inside' ../crates/winunwind/README.md >src/main.rs
  CC=false CXX=false cargo run --quiet --offline --target-dir target
  [[ $(cargo tree --offline --edges all --prefix none | cut -d' ' -f1 | sort -u | xargs) == "walker winunwind" ]] ||
    fail "winunwind has a dependency"
  [[ ! -d target/debug/build || -z $(ls target/debug/build) ]] || fail "winunwind has a build script"
}

# In the test profile and with the checkout's CMake settings, so that it shares the native libraries
# with the tests.
part_git() {
  local -x CMAKE_TOOLCHAIN_FILE=$root/.cargo/keystone-targets.cmake
  cd "$scratch" || exit
  cargo install --quiet --locked --debug --git "file://$root" --root git --target-dir "$target" \
    winunwind-harness
  try_harness "$scratch/git/bin/harness"
  cargo install --quiet --locked --debug --git "file://$root" --root git --target-dir "$target" \
    winunwind-checker
  try_winunwind "$scratch/git/bin/winunwind"
}

have_venv() { python3 -c 'import ensurepip' 2>/dev/null; }

# try_wheel FOLDER
try_wheel() {
  local environment
  need have_venv:python3-venv
  environment=$(mktemp -d -p "$scratch")
  python3 -m venv "$environment"
  "$environment/bin/pip" install --quiet --disable-pip-version-check --no-index --find-links "$1" winunwind
  try_winunwind "$environment/bin/winunwind"
}

# Of the program that the tests have built already.
part_wheel() {
  cargo build --quiet --locked --workspace --bin winunwind
  strip "$target/debug/winunwind" -o "$scratch/winunwind"
  python3 scripts/lib/pack.py "$scratch/winunwind" "$(rustc --print host-tuple)" "$scratch/wheel"
  try_wheel "$scratch/wheel"
}

# From nothing, and under CMake 4, since the other parts use the system's.
part_crates() {
  unpack_crates
  need have_venv:python3-venv
  cd "$scratch" || exit
  python3 -m venv cmake4
  cmake4/bin/pip install --quiet --disable-pip-version-check 'cmake==4.*'
  local patches=()
  for crate in winunwind{,-model,-apx,-analysis,-encoder,-generators,-reports,-judge,-checker}; do
    patches+=(--config "patch.crates-io.$crate.path='$scratch/crates/$crate'")
  done
  CMAKE=$scratch/cmake4/bin/cmake cargo install --quiet "${patches[@]}" \
    --path crates/winunwind-harness --root packaged --target-dir cold
  try_harness "$scratch/packaged/bin/harness"
  cargo install --quiet "${patches[@]}" --path crates/winunwind-checker --root packaged --target-dir cold
  try_winunwind "$scratch/packaged/bin/winunwind"
}

part_dist() {
  mkdir "$scratch/dist"
  tar -xzf "$(./run dist harness)" -C "$scratch/dist" --strip-components 1
  [[ -s $scratch/dist/LICENSE-GPL ]] || fail "the archive has no licence"
  try_harness "$scratch/dist/harness"
  ./run dist linux windows
  try_wheel "$target/dist"
}

(($#)) || set -- library git wheel crates dist
for part; do
  declare -F "part_$part" >/dev/null || fail "packaging has no part '$part'"
  cd "$root" || exit
  "part_$part"
  echo "packaging: $part works"
done
