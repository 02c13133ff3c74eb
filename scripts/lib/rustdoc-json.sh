#!/usr/bin/env bash
# Stands in for rustdoc under `./run semver`. Its JSON is unstable, and asking cargo itself for that
# would rebuild every dependency.
RUSTC_BOOTSTRAP=1 exec rustdoc "$@" -Z unstable-options --output-format json \
  --document-hidden-items --cap-lints allow
