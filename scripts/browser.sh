# shellcheck shell=bash
# Lint and type-check the HTML report's scripts, and drive the report in Chromium and Firefox
# shellcheck source=scripts/lib/node.sh
source scripts/lib/node.sh

have_firefox() {
  command -v firefox-esr || command -v firefox
} >/dev/null

need_node_packages
[[ ${CHROMIUM:-} ]] || need chromium:chromium
[[ ${FIREFOX:-} ]] || need have_firefox:firefox-esr
(cd reports && node_modules/.bin/biome ci && node_modules/.bin/tsc)
export CHROMIUM=${CHROMIUM:-$(command -v chromium)}
export FIREFOX=${FIREFOX:-$(command -v firefox-esr || command -v firefox)}
node_tests browser.test.js "$@"
