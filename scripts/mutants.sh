# shellcheck shell=bash
# Damage the unwinder in many ways and count what the tests notice; takes `cargo mutants` flags
need_build_tools
need_cargo_tool cargo-mutants 27.1.0
out=${CARGO_TARGET_DIR:-$PWD/target}/mutants
export WINUNWIND_TRANSCRIPTS=$out/transcripts
mkdir -p "$WINUNWIND_TRANSCRIPTS"
cargo test --locked --workspace --lib transcript:: -- --ignored --nocapture

# Each mutant is built in a copy of the tree, as quickly as can be, and with no native code.
# Status 2 means only that some survived; the score decides.
host=$(rustc --print host-tuple | tr a-z- A-Z_)
env -u CARGO_TARGET_DIR -u CARGO_BUILD_BUILD_DIR \
  CARGO_PROFILE_DEV_OPT_LEVEL=0 CARGO_PROFILE_DEV_DEBUG=0 RUSTFLAGS='-C prefer-dynamic' \
  "CARGO_TARGET_${host}_RUNNER=$PWD/scripts/lib/test-mutant.sh" \
  cargo mutants --package winunwind --cap-lints true --timeout 300 --output "$out" \
  --cargo-arg=--test=suite "$@" || (($? == 2))

results=$out/mutants.out
caught=$(wc -l <"$results/caught.txt")
viable=$((caught + $(wc -l <"$results/missed.txt")))
((viable)) || fail "no mutant could be built"
echo "Killed $caught of $viable viable mutants. The first tests to fail were:"
{ grep -rh '^killed by: ' "$results/log" || true; } | cut -d' ' -f3- | sort | uniq -c | sort -rn
echo "The survivors are in $results/missed.txt"
((100 * caught >= 98 * viable))
