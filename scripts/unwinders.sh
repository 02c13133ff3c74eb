# shellcheck shell=bash
# Plug in an unwinder by the trait, by exec: and by vectors, as docs/testing-unwinders.md shows
need_build_tools
need llvm-readobj-22:llvm-22
root=$PWD
vectors=$root/target/vectors.jsonl

cargo test --locked --workspace --test mounted
cargo test --locked --workspace --test mounted -- \
  harness replay "$root/corpus/case040" --unwinder mine

harness sweep --arch x64 --cases 5000 \
  --unwinder "exec:python3 '$root/harness/examples/exec/unwind_x64.py'"

harness export "$vectors" --cases 2000 --corpus "$root/corpus"
WINUNWIND_VECTORS=$vectors cargo test --locked --workspace --test vectors -- --nocapture
rm "$vectors"

tool_tests images::
