# shellcheck shell=bash
# Have breakpad-symbols evaluate the rules that `cfi` writes, on generated and on shipped code
need_build_tools
./run real-world --fetch-only
crash_tools build --bin breakpad-unwinder
tool_tests symbol_files:: --nocapture
