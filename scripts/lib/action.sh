#!/usr/bin/env bash
# The steps of action.yml, which are here so that they can be linted and run outside GitHub.
set -euo pipefail
root=$RUNNER_TEMP/winunwind

# The lines of $1, trimmed, without the empty ones.
lines() {
  sed 's/^[[:space:]]*//; s/[[:space:]]*$//; /^$/d' <<<"$1"
}

case $1 in
  version)
    cd "$GITHUB_ACTION_PATH"
    hash=$(find Cargo.* ./*/Cargo.toml ./*/src reports/assets -type f -exec sha256sum {} + | sort | sha256sum)
    echo "hash=${hash:0:16}-${ImageOS:-}" >>"$GITHUB_OUTPUT"
    ;;
  build)
    version=$(sed -n 's/^rust-version = "\(.*\)".*/\1/p' "$GITHUB_ACTION_PATH/Cargo.toml")
    rustup toolchain install "$version" --profile minimal --no-self-update
    cargo "+$version" install --locked --path "$GITHUB_ACTION_PATH/checker" --root "$root"
    ;;
  check)
    mapfile -t paths < <(lines "$INPUT_PATHS")
    mapfile -t arguments < <(lines "$INPUT_ARGUMENTS")
    status=0
    "$root/bin/winunwind" check --report "$INPUT_REPORT" "${arguments[@]}" -- "${paths[@]}" ||
      status=$?
    [[ ! -f $INPUT_REPORT/summary.md ]] || cat "$INPUT_REPORT/summary.md" >>"$GITHUB_STEP_SUMMARY"
    exit "$status"
    ;;
esac
