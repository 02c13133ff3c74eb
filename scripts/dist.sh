# shellcheck shell=bash
# Make a release archive of the binary and its licences, in target/dist
need_build_tools
cargo build --locked --release --workspace --bin harness >&2

target=${CARGO_TARGET_DIR:-$PWD/target}
version=$("$target/release/harness" --version)
name=winunwind-${version#harness }-$(rustc --print host-tuple)
folder=$target/dist/$name
rm -rf "$folder"
mkdir -p "$folder"
install --strip "$target/release/harness" "$folder"
cp -r README.md LICENSE-* docs corpus "$folder"

# The licence of each crate that is linked in, by name and with the texts that it ships.
mkdir "$folder/third-party"
cargo tree --locked --package winunwind-harness --edges normal,no-proc-macro --prefix none \
  --no-dedupe --format '{p} {l}' | grep -v '^winunwind' | sort -u >"$folder/third-party/LIST"
while read -r crate crate_version _; do
  crate=$crate-${crate_version#v}
  sources=("${CARGO_HOME:-$HOME/.cargo}"/registry/src/*/"$crate")
  mkdir "$folder/third-party/$crate"
  (cd "${sources[0]}" && find . -maxdepth 2 -type f \
    \( -iname 'licen[cs]e*' -o -iname 'copying*' -o -iname 'notice*' \) \
    -exec cp --parents {} "$folder/third-party/$crate" \;)
done <"$folder/third-party/LIST"

tar -C "$target/dist" -czf "$folder.tar.gz" "$name"
rm -r "$folder"
echo "$folder.tar.gz"
