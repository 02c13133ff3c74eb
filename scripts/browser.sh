# shellcheck shell=bash
# Lint and type-check the HTML report's scripts, and drive the report in headless Chromium
# shellcheck source=scripts/lib/node.sh
source scripts/lib/node.sh
need_node_packages
[[ ${CHROMIUM:-} ]] || need chromium:chromium
(cd reports && node_modules/.bin/biome ci && node_modules/.bin/tsc)
CHROMIUM=${CHROMIUM:-$(command -v chromium)} node_tests browser.test.js "$@"
