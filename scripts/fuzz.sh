# shellcheck shell=bash
# Fuzz the decoders, the walker and the parsers: [TARGET | all] [SECONDS each, 600]
need cc:gcc c++:g++
need_cargo_tool cargo-fuzz 0.13.2
seconds=${2:-600}
[[ $seconds =~ ^[1-9][0-9]*$ ]] || fail "'$seconds' is not a number of seconds"
known=$(cargo fuzz list)
targets=${1:-all}
if [[ $targets == all ]]; then
  targets=$known
elif ! grep -qxF -- "$targets" <<<"$known"; then
  fail "no fuzz target '$targets'; there are: ${known//$'\n'/ }"
fi

# An object, a DLL and a library for each architecture, since chance alone makes no valid header.
seed_binaries() {
  local target machine pair stem
  need_llvm
  for target in x64:x86_64 arm64:aarch64 arm:thumbv7; do
    machine=${target%:*}
    for pair in harness/tests/tools/compilers/pairs/"$machine"-*.s; do
      stem=$1/$(basename "$pair" .s)
      sed s/callee/subject/ "$pair" |
        llvm-mc-22 -filetype=obj -triple "${target#*:}-pc-windows-msvc" -o "$stem.obj"
      lld-link-22 /dll /noentry /export:subject /debug:symtab "/out:$stem.dll" "$stem.obj"
    done
    llvm-lib-22 "/out:$1/$machine.lib" "$stem.obj"
  done
}

# An object with CodeView, one with DWARF, and what the linker makes of each.
seed_debug_info() {
  local format
  need_llvm
  for format in codeview dwarf; do
    clang-22 --target=x86_64-pc-windows-msvc -g "-g$format" -c -x c - -o "$1/$format.obj" \
      <<<'int subject(int x) { return x + 1; }'
    lld-link-22 /dll /noentry /export:subject /noimplib /debug "/out:$1/$format.dll" "$1/$format.obj"
  done
}

seed_packages() {
  local object=harness/tests/suite/release/stored/stripped.dll
  need python3:python3
  python3 -m zipfile --create "$1/a.zip" "$object"
  tar -cf "$1/a.tar" --blocking-factor 1 "$object"
  tar -czf "$1/a.tgz" -C "$1" a.zip
}

seed_settings() {
  printf '%s\n' 'format = 1' 'conventions = ["f*:noreturn", "0x1000:changes=rbx,xmm6"]' \
    'allow = "stack-switch"' 'baseline = "known.toml"' 'min-coverage = 98.5' \
    'exclude = ["**/{a,b}?.dll"]' >"$1/winunwind.toml"
}

out=${CARGO_TARGET_DIR:-$PWD/target}/fuzz
for target in $targets; do
  mkdir -p "$out/corpus/$target" "$out/crashes"
  seeds=() longest=8192
  case $target in
    case) seeds=(corpus) ;;
    binary | fix) seed_binaries "$out/corpus/$target" ;;
    debug_info) seed_debug_info "$out/corpus/$target" && longest=131072 ;;
    package) seed_packages "$out/corpus/$target" ;;
    settings) seed_settings "$out/corpus/$target" ;;
  esac
  # The address sanitizer needs a nightly compiler, and finds nothing in safe Rust. Overflow checks
  # and debug assertions are on.
  cargo fuzz run --sanitizer none --target-dir "$out" "$target" "$out/corpus/$target" "${seeds[@]}" \
    -- -max_total_time="$seconds" -timeout=10 -max_len="$longest" -print_final_stats=1 \
    -artifact_prefix="$out/crashes/$target-"
done
