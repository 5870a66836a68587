#!/bin/sh
# Unpacks the rows of vendor/packages.txt that have the given use into vendor/NAME/, each with its
# licence and version. It needs no root and leaves the system's apt state alone. A package that cannot
# be had is reported but is no failure: everything that does not need it still works.
set -euf

use=${1:?usage: vendor.sh allocator|test|benchmark|system}
vendor=$(cd "$(dirname "$0")/../vendor" && pwd)
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT

# With no list of what is installed, or apt would want that version, which these sources may not have.
private_apt() {
  apt-get -qq -o Dir::State::status=/dev/null -o Dir::State::Lists="$state/lists" -o Dir::Cache="$state/cache" \
    -o APT::Sandbox::User="$(id -un)" -o Acquire::Languages=none -o Acquire::Retries=2 \
    -c "$state/apt.conf" "$@" </dev/null >>"$work/log" 2>&1
}

# From the system's own mirror, and for both processors.
take_from() {
  mirror=$(apt-get indextargets --no-release-info --format '$(REPO_URI)' | grep -m 1 '/debian/$' || :)
  echo "deb [arch=amd64,arm64] $mirror $1 main" >"$state/sources.list"
  printf 'Dir::Etc::SourceList "%s"; Dir::Etc::SourceParts "%s"; APT::Architectures { "amd64"; "arm64"; };\n' \
    "$state/sources.list" "$state/cache" >>"$state/apt.conf"
}

# The system's update hooks clean the system's own caches, which is not ours to do.
use_release() {
  state="$work/apt-$1"
  [ ! -e "$state" ] || return 0
  mkdir -p "$state/lists/partial" "$state/cache"
  printf '#clear APT::Update::%s;\n' Pre-Invoke Post-Invoke Post-Invoke-Success >"$state/apt.conf"
  [ "$1" = own ] || take_from "$1"
  # One unreachable source must not hide the packages of the others.
  private_apt update || true
}

# unpack NAME FILE PACKAGE
unpack() {
  from="$work/$1-$3"
  mkdir -p "$from/out"
  (cd "$from" && private_apt download "$3") || return 1
  deb=$(find "$from" -name '*.deb')
  [ -n "$deb" ] && dpkg-deb -x "$deb" "$from/root" || return 1
  found=$(find "$from/root" ! -type l -name "$2" | head -n 1)
  [ -n "$found" ] && mv "$found" "$from/out/" || return 1
  find "$from/root" -type f -name copyright -exec cp {} "$from/out/" \;
  dpkg-deb -f "$deb" Version >"$from/out/version"
  rm -rf "${vendor:?}/$1" && mv "$from/out" "$vendor/$1"
}

while read -r name row_use release file packages; do
  [ "$row_use" = "$use" ] && [ ! -e "$vendor/$name/version" ] || continue
  reason='this system has no apt-get'
  if command -v apt-get >/dev/null; then
    use_release "$release"
    for package in $packages; do
      if unpack "$name" "$file" "$package"; then continue 2; fi
    done
    reason=$(tail -n 1 "$work/log")
  fi
  echo "heapsmith: could not fetch $name ($reason). Install it with the system's package manager;" \
    "\`heapsmith doctor\` shows what was found." >&2
done <"$vendor/packages.txt"
