# shellcheck shell=bash
# Compare each released crate's interface with the release's; the first run compiles the tool
need_build_tools
need git:git python3:python3
need_cargo_tool cargo-semver-checks 0.51.0
export CARGO_TARGET_DIR=${CARGO_TARGET_DIR:-$PWD/target}
out=$CARGO_TARGET_DIR/semver

# describe MANIFEST NAME
describe() {
  RUSTDOC=$PWD/scripts/lib/rustdoc-json.sh cargo doc --quiet --manifest-path "$1" --workspace \
    --lib --no-deps --document-private-items
  mkdir -p "$out/$2"
  mv "$CARGO_TARGET_DIR"/doc/winunwind*.json "$out/$2"
}

# With today's dependencies and profiles, the release shares our build of the native libraries. It
# gets another version, or cargo would take its crates for ours.
rm -rf "$out"
mkdir -p "$out/source"
git archive cad4f77 | tar -x -C "$out/source"
cp Cargo.lock "$out/source"
sed -i -e '/^\[profile/,$d' -e 's/version = "0.1.0"/version = "0.0.1"/' "$out/source/Cargo.toml"
sed -n '/^\[profile/,/^\[profile.release/p' Cargo.toml >>"$out/source/Cargo.toml"
describe "$out/source/Cargo.toml" release
describe Cargo.toml current
python3 scripts/lib/follow_moves.py "$out/release" "$out/current"

status=0
for baseline in "$out"/release/*.json; do
  name=$(basename "$baseline")
  echo "${name%.json}:"
  cargo semver-checks --baseline-rustdoc "$baseline" --current-rustdoc "$out/current/$name" \
    --release-type minor "$@" || status=1
done
exit $status
