# shellcheck shell=bash
# Have LLVM decode generated unwind data and APX instructions, and compare its reading with ours
need_build_tools
need llvm-readobj-22:llvm-22 llvm-mc-22:llvm-22
tool_tests llvm:: --nocapture "$@"
