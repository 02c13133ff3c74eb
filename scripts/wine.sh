# shellcheck shell=bash
# Fetch Wine 10's ntdll for each architecture, and sweep it: only its named gaps may disagree
need_build_tools
# shellcheck source=scripts/lib/debian.sh
source scripts/lib/debian.sh

folder=$PWD/target/wine-10
checksums=$PWD/harness/tests/tools/wine/ntdll.sha256

verify() {
  (cd "$folder" && sha256sum --check --quiet "$checksums")
}

# fetch DEBIAN_ARCH WINE_ARCH FILE
fetch() {
  rm -f "$folder"/libwine_*.deb
  debian_download trixie "$1" "$folder" libwine=10.0~repack-6
  dpkg-deb --fsys-tarfile "$folder"/libwine_*.deb |
    tar -xO --wildcards "*/$2-windows/ntdll.dll" >"$folder/$3"
  rm "$folder"/libwine_*.deb
}

mkdir -p "$folder"
if ! verify >/dev/null 2>&1; then
  fetch amd64 x86_64 ntdll-x64.dll
  fetch arm64 aarch64 ntdll-arm64.dll
  fetch armhf arm ntdll-arm.dll
  verify || fail "a download is not the pinned file"
fi

[[ ${1:-} == --fetch-only ]] || tool_tests wine:: --nocapture
