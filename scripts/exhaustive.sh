# shellcheck shell=bash
# Run every packed word, and every operand of every short unwind code
need_build_tools
harness sweep --exhaustive "$@"
