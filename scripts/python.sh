# shellcheck shell=bash
# Run ruff and mypy on the Python code
have_venv() { python3 -c 'import ensurepip' 2>/dev/null; }
need python3:python3 have_venv:python3-venv
tools=$PWD/target/tools/python
if [[ ! -x $tools/bin/mypy ]]; then
  echo "./run: installing ruff and mypy" >&2
  python3 -m venv "$tools"
  "$tools/bin/pip" install --quiet --disable-pip-version-check ruff==0.17.8 mypy==2.5.0
fi
"$tools/bin/ruff" format --no-cache --line-length 100 --check harness/examples scripts/lib
"$tools/bin/ruff" check --no-cache --line-length 100 --select E,F,W,I,B,UP,SIM,ANN harness/examples scripts/lib
"$tools/bin/mypy" --cache-dir "$tools/cache" --strict harness/examples scripts/lib
