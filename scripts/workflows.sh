# shellcheck shell=bash
# Check the GitHub workflows, and those in docs/ci.md, with actionlint
need shellcheck:shellcheck
need_conda_tool actionlint actionlint

recipes=$PWD/target/tools/recipes
rm -rf "$recipes"
mkdir -p "$recipes"
awk -v folder="$recipes" '
  /^```yaml$/ { file = folder "/recipe" ++count ".yml"; next }
  /^```/ { file = "" }
  file { print > file }' docs/ci.md
actionlint .github/workflows/*.yml "$recipes"/*.yml
