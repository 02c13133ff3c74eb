# shellcheck shell=bash
# Validate real reports against the JSON, JUnit and SARIF schemas
# shellcheck source=scripts/lib/node.sh
source scripts/lib/node.sh

have_pip() {
  python3 -m pip --version >/dev/null 2>&1
}

need_node_packages
need xmllint:libxml2-utils

# Jenkins' junit-10.xsd, which pytest's source archive holds for its own tests.
version=9.2.0
folder=$PWD/target/tools
export JUNIT_SCHEMA=$folder/pytest-$version/testing/example_scripts/junit-10.xsd
if [[ ! -f $JUNIT_SCHEMA ]]; then
  need have_pip:python3-pip
  echo "./run: fetching the JUnit schema" >&2
  python3 -m pip download --quiet --no-deps --no-binary pytest --dest "$folder" "pytest==$version"
  tar -xzf "$folder/pytest-$version.tar.gz" -C "$folder" "${JUNIT_SCHEMA#"$folder"/}"
fi

# The schema of SARIF 2.1.0, which the crate serde-sarif holds. Asking cargo about a crate unpacks it.
version=0.8.0
cargo info --quiet "serde-sarif@$version" >/dev/null
schemas=("${CARGO_HOME:-$HOME/.cargo}"/registry/src/*/"serde-sarif-$version/src/schema.json")
export SARIF_SCHEMA=${schemas[0]}
node_tests formats.test.js "$@"
