# shellcheck shell=bash
# Packages of another Debian release or architecture. They are only downloaded, with lists of their
# own, so that this needs no root and leaves the system alone.

debian_keyring=/usr/share/keyrings/debian-archive-keyring.gpg

have_debian_keyring() {
  [[ -f $debian_keyring ]]
}

# DEBIAN_MIRROR, or else the first Debian archive among the system's own sources.
debian_mirror() {
  local mirror=${DEBIAN_MIRROR:-}
  # shellcheck disable=SC2016 # apt-get expands the field
  [[ $mirror ]] || mirror=$(apt-get indextargets --format '$(REPO_URI)' 'Label: Debian' | sed -n 1p)
  [[ $mirror ]] || fail "apt's lists hold no Debian archive; run apt-get update, or set DEBIAN_MIRROR"
  echo "$mirror"
}

# debian_download SUITE ARCH FOLDER PACKAGE...
# Leaves a .deb file of each package in FOLDER.
debian_download() {
  local suite=$1 arch=$2 folder=$3 mirror
  need dpkg-deb:dpkg have_debian_keyring:debian-archive-keyring
  mirror=$(debian_mirror)
  local state=$folder/apt
  local options=(-qq -o "APT::Architecture=$arch" -o "APT::Architectures=$arch"
    -o "Dir::Etc::SourceList=$state/sources.list" -o Dir::Etc::SourceParts=/dev/null
    -o Dir::State::status=/dev/null -o "Dir::State::Lists=$state/lists" -o "Dir::Cache=$state"
    -o Acquire::Languages=none -o "APT::Sandbox::User=$(id -un)")
  mkdir -p "$state/lists/partial"
  echo "deb [signed-by=$debian_keyring] $mirror $suite main" >"$state/sources.list"
  apt-get "${options[@]}" update
  (cd "$folder" && apt-get "${options[@]}" download "${@:4}")
  rm -r "$state"
}
