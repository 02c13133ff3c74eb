# shellcheck shell=bash
# Check the GitHub workflows, and those in docs/ci.md, with actionlint
need shellcheck:shellcheck
folder=$PWD/target/tools/actionlint
PATH=$PATH:$folder/bin
if ! command -v actionlint >/dev/null; then
  command -v micromamba >/dev/null ||
    fail "please install actionlint, or micromamba so that it can come from conda-forge"
  echo "./run: installing actionlint" >&2
  micromamba create --yes --quiet --prefix "$folder" --channel conda-forge actionlint >&2
fi

recipes=$PWD/target/tools/recipes
rm -rf "$recipes"
mkdir -p "$recipes"
awk -v folder="$recipes" '
  /^```yaml$/ { file = folder "/recipe" ++count ".yml"; next }
  /^```/ { file = "" }
  file { print > file }' docs/ci.md
actionlint .github/workflows/*.yml "$recipes"/*.yml
