# shellcheck shell=bash
# Compare each released crate's interface with the release's; the first run compiles the tool
need_build_tools
need git:git
need_cargo_tool cargo-semver-checks 0.51.0
# The version has not changed, so say that only a break counts.
cargo semver-checks --baseline-rev cad4f77 --release-type minor \
  --package winunwind --package winunwind-model --package winunwind-generators \
  --package winunwind-reports --package winunwind-harness "$@"
