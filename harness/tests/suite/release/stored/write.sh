#!/usr/bin/env bash
# How the files in this folder were written. $1 is the `harness` of release 0.1.0, commit cad4f77.
# They stand for what users have stored, so they are never written again by a later release.
set -u
harness=$1
cd "$(dirname "$0")" || exit

mkdir -p objects cases
for target in x64:x86_64 arm64:aarch64 arm:thumbv7; do
  llvm-mc-22 -filetype=obj -triple "${target#*:}-pc-windows-msvc" "${target%:*}.s" -o "objects/${target%:*}.obj"
done
llvm-lib-22 /out:objects/x64.lib objects/x64.obj
lld-link-22 /dll /noentry /opt:noref /brepro /noimplib /out:stripped.dll objects/x64.obj

sweep=(sweep --arch x64 --family x64::saves --family x64::version-2 --cases 100 --unwinder pe-unwind-info)
"$harness" check objects --write-baseline objects.toml --report from-check
"$harness" check stripped.dll --write-baseline stripped.toml
"$harness" "${sweep[@]}" --write-baseline sweep.toml --report from-sweep
for shard in 1 2; do
  "$harness" check objects/arm*.obj --baseline objects.toml --shard $shard/2 --format json >check-$shard.json
  "$harness" sweep --arch arm --family 'arm::packed*' --cases 4 --shard $shard/2 --format json >sweep-$shard.json
done
"$harness" export vectors.jsonl --cases 1

# Cases that the release saved, beside those that were written by hand, and what it found in each.
cp from-check/cases/* from-sweep/cases/* cases
rm -r from-check from-sweep
for case in cases/*; do
  "$harness" replay "$case" --format json |
    jq -r --arg case "$case" '[$case, (.totals.boundaries | tostring), (.findings[] | "\(.function)+\(.offset) \(.kind) \(.status)")] | join("\t")'
done >cases.tsv
