# shellcheck shell=bash
# The checks of the reports that are written in JavaScript.

need_node_packages() {
  need node:nodejs npm:npm
  (($(node -p 'parseInt(process.versions.node)') >= 20)) || fail "please install Node.js 20 or later"
  if [[ ! reports/node_modules/.package-lock.json -nt reports/package-lock.json ]]; then
    echo "./run: installing the npm packages of reports/package.json" >&2
    (cd reports && npm ci --ignore-scripts >&2)
  fi
}

# Runs a file of reports/checks against a fresh build of the harness.
node_tests() {
  need_build_tools
  cargo build --locked --workspace --bin harness >&2
  HARNESS=$(realpath "${CARGO_TARGET_DIR:-target}/debug/harness") \
    node --test-reporter=spec "${@:2}" "reports/checks/$1"
}
