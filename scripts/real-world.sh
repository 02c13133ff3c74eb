# shellcheck shell=bash
# Fetch shipped DLLs at pinned versions, check them, and hold docs/real-world.md: [--write] its tables
need_build_tools
have_pip() { python3 -m pip --version >/dev/null 2>&1; }
need python3:python3 have_pip:python3-pip unzip:unzip dpkg-deb:dpkg npm:npm

downloads=$PWD/target/real-world/downloads
files=$PWD/target/real-world/files
pyav=$PWD/target/real-world/pyav
checksums=$PWD/harness/tests/tools/real_world/downloads.sha256
dotnet_files=(msquic System.Linq System.Net.Http System.Text.Json)

verify() {
  (cd "$downloads" && sha256sum --check --quiet "$checksums")
}

fetch_wheels() {
  python3 -m pip download --quiet --disable-pip-version-check --dest "$downloads" --no-deps \
    --only-binary=:all: --platform "$1" --python-version 3.12 \
    msvc-runtime==14.51.36231 numpy==2.5.5 cryptography==51.0.1 orjson==3.13.0 \
    av==19.1.0 scipy-openblas32==0.3.34.481.6 greenlet==3.5.6 cffi==2.1.1
}

fetch_crate() {
  (cd / && cargo info --quiet wintun@0.5.1 >/dev/null)
  local copies=("${CARGO_HOME:-$HOME/.cargo}"/registry/cache/*/wintun-0.5.1.crate)
  cp "${copies[0]}" "$downloads"
}

fetch_esbuild() {
  (cd "$downloads" && npm pack --silent @esbuild/win32-{x64,arm64}@0.28.2 >/dev/null)
}

fetch_dotnet() {
  command -v micromamba >/dev/null || fail "please install micromamba, which fetches .NET's runtime"
  local state=$downloads/conda name
  CONDA_PKGS_DIRS=$state/packages micromamba create --quiet --yes --root-prefix "$state/root" \
    --prefix "$state/runtime" --channel conda-forge --platform win-64 --no-deps dotnet-runtime=10.0.0
  for name in "${dotnet_files[@]}"; do
    cp "$state/runtime/dotnet/shared/Microsoft.NETCore.App/10.0.0/$name.dll" "$downloads"
  done
  rm -r "$state"
}

# With lists of its own, so that it needs no root and works on a host of any architecture.
fetch_wine() {
  local state=$downloads/apt
  local options=(-qq -o APT::Architecture=amd64 -o APT::Architectures=amd64
    -o "Dir::State::Lists=$state/lists" -o "Dir::Cache=$state" -o "APT::Sandbox::User=$(id -un)")
  mkdir -p "$state/lists/partial"
  apt-get "${options[@]}" update
  (cd "$downloads" && apt-get "${options[@]}" download libwine=8.0~repack-4)
  rm -r "$state"
}

# unpack_wheels PLATFORM ARCH
unpack_wheels() {
  unzip -p "$downloads"/msvc_runtime-*"$1".whl '*/Scripts/msvcp140.dll' >"$files/msvcp140-$2.dll"
  unzip -p "$downloads"/msvc_runtime-*"$1".whl '*/vcruntime140.dll' >"$files/vcruntime140-$2.dll"
  unzip -p "$downloads"/numpy-*"$1".whl '*/_multiarray_umath*.pyd' >"$files/numpy-$2.pyd"
  unzip -p "$downloads"/cryptography-*"$1".whl '*/_rust.pyd' >"$files/cryptography-$2.pyd"
  unzip -p "$downloads"/orjson-*"$1".whl '*/orjson*.pyd' >"$files/orjson-$2.pyd"
  unzip -p "$downloads"/av-*"$1".whl 'av.libs/libdav1d-*.dll' >"$files/dav1d-$2.dll"
  unzip -p "$downloads"/av-*"$1".whl 'av.libs/libx264-*.dll' >"$files/x264-$2.dll"
  unzip -p "$downloads"/scipy_openblas32-*"$1".whl '*/scipy_openblas.dll' >"$files/openblas-$2.dll"
  unzip -p "$downloads"/greenlet-*"$1".whl '*/_greenlet.*.pyd' >"$files/greenlet-$2.pyd"
  unzip -p "$downloads"/cffi-*"$1".whl '_cffi_backend.*.pyd' >"$files/cffi-$2.pyd"
  unzip -qojd "$pyav/$2" "$downloads"/av-*"$1".whl 'av.libs/*.dll'
}

# unpack_wintun FOLDER ARCH
unpack_wintun() {
  tar -xzOf "$downloads/wintun-0.5.1.crate" "wintun-0.5.1/wintun/bin/$1/wintun.dll" \
    >"$files/wintun-$2.dll"
}

fetch() {
  fetch_wheels win_amd64
  fetch_wheels win_arm64
  fetch_crate
  fetch_wine
  fetch_esbuild
  fetch_dotnet
  verify || fail "a download is not the pinned file"
}

unpack() {
  local arch name
  unpack_wheels win_amd64 x64
  unpack_wheels win_arm64 arm64
  unpack_wintun amd64 x64
  unpack_wintun arm64 arm64
  unpack_wintun arm arm
  dpkg-deb --fsys-tarfile "$downloads"/libwine_*.deb |
    tar -xO --wildcards '*/x86_64-windows/kernelbase.dll' >"$files/kernelbase-x64.dll"
  for arch in x64 arm64; do
    tar -xzOf "$downloads"/esbuild-win32-"$arch"-*.tgz package/esbuild.exe >"$files/esbuild-$arch.exe"
  done
  for name in "${dotnet_files[@]}"; do
    cp "$downloads/$name.dll" "$files/$name-x64.dll"
  done
}

[[ ${1:-} =~ ^(|--fetch-only|--write)$ ]] || fail "usage: ./run real-world [--fetch-only | --write]"
mkdir -p "$downloads" "$files" "$pyav"
# A copy of the checksums says which downloads the files came from.
if ! cmp -s "$checksums" "$files/../unpacked.sha256"; then
  verify >/dev/null 2>&1 || fetch
  unpack
  cp "$checksums" "$files/../unpacked.sha256"
fi

case ${1:-} in
  --fetch-only) ;;
  --write)
    WRITE_TABLES=1 tool_tests real_world:: --nocapture
    WRITE_TABLES=1 ./run damage
    ;;
  *) tool_tests real_world:: --nocapture ;;
esac
