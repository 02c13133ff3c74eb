# shellcheck shell=bash
# Run the conformance sweep; takes the flags of `harness sweep`
need_build_tools
harness sweep "$@"
