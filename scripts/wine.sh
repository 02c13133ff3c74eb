# shellcheck shell=bash
# Fetch Wine 8's ntdll for each architecture, and sweep it: only its named gaps may disagree
need_build_tools
need dpkg-deb:dpkg

folder=$PWD/target/wine
checksums=$PWD/harness/tests/tools/wine/ntdll.sha256

verify() {
  (cd "$folder" && sha256sum --check --quiet "$checksums")
}

# fetch DEBIAN_ARCH MEMBER FILE
# With lists of its own, so that it needs no root and leaves the system's architectures alone.
fetch() {
  local state=$folder/apt
  local options=(-qq -o "APT::Architecture=$1" -o "APT::Architectures=$1"
    -o "Dir::State::Lists=$state/lists" -o "Dir::Cache=$state" -o "APT::Sandbox::User=$(id -un)")
  mkdir -p "$state/lists/partial"
  apt-get "${options[@]}" update
  (cd "$state" && apt-get "${options[@]}" download libwine=8.0~repack-4)
  dpkg-deb --fsys-tarfile "$state"/libwine_*.deb | tar -xO --wildcards "*/$2" >"$folder/$3"
  rm -r "$state"
}

mkdir -p "$folder"
if ! verify >/dev/null 2>&1; then
  fetch amd64 x86_64-windows/ntdll.dll ntdll-x64.dll
  fetch arm64 ntdll.dll.so ntdll-arm64.so
  fetch armhf ntdll.dll.so ntdll-arm.so
  verify || fail "a download is not the pinned file"
fi

[[ ${1:-} == --fetch-only ]] || tool_tests wine:: --nocapture
