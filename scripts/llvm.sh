# shellcheck shell=bash
# Have llvm-readobj decode generated unwind data, and compare its reading with the plans
need_build_tools
need llvm-readobj-22:llvm-22
tool_tests llvm:: --nocapture "$@"
