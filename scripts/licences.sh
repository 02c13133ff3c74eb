# shellcheck shell=bash
# Check the licences of all that each binary links, with cargo-deny
version=0.19.0
folder=$PWD/target/tools/cargo-deny
PATH=$PATH:$folder/bin
if ! command -v cargo-deny >/dev/null && command -v micromamba >/dev/null; then
  echo "./run: installing cargo-deny" >&2
  micromamba create --yes --quiet --prefix "$folder" --channel conda-forge --no-deps \
    "cargo-deny=$version" >&2
fi
need_cargo_tool cargo-deny "$version"
cargo fetch --locked >&2

# check_licences FOLDER POLICY
check_licences() {
  cargo-deny --offline --log-level error --manifest-path "$1/Cargo.toml" --exclude-dev \
    check --config "$2" licenses
}

# The binary `winunwind`, and with it every library that is MIT or Apache-2.0.
check_licences checker deny.toml

# The binary `harness`, which may have GPL-2.0 code too.
mkdir -p target/tools
sed 's/^allow = \[/&"GPL-2.0", "GPL-2.0-only", /' deny.toml >target/tools/deny-gpl.toml
check_licences harness target/tools/deny-gpl.toml
