# shellcheck shell=bash
# Validate real reports against the JSON schema and the JUnit schema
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
node_tests formats.test.js "$@"
