#!/bin/sh
# Installs from conda-forge what builds and tests Heapsmith for other systems, and a newer Python: the tools that are named, or all. They go
# into $HEAPSMITH_TOOLS, by default ~/.cache/heapsmith/tools, and nothing else on the system changes.
set -eu
cd "$(dirname "$0")/.."
. scripts/tools-folder.sh

packages_of() {
  case $1 in
  zig) echo 'zig=0.15' ;;
  glibc-2.17) echo 'sysroot_linux-64=2.17 gxx_impl_linux-64=12 libstdcxx libgcc' ;;
  glibc-2.28) echo 'sysroot_linux-64=2.28 libstdcxx-ng=8.5 libgcc-ng=8.5' ;;
  arm-glibc-2.17) echo 'sysroot_linux-aarch64=2.17' ;;
  python) echo 'python=3.12 memray' ;;
  *) echo "heapsmith: $1 is no tool; name any of $all." >&2 && exit 2 ;;
  esac
}

all='zig glibc-2.17 glibc-2.28 arm-glibc-2.17 python'
for tool in ${*:-$all}; do
  packages=$(packages_of "$tool")
  [ "$(cat "$tools/$tool/packages" 2>/dev/null)" != "$packages" ] || continue
  if ! command -v micromamba >/dev/null; then
    echo "heapsmith: micromamba is missing, so $tool was not installed. Install that, or put zig on PATH yourself." >&2
    exit 1
  fi
  rm -rf "${tools:?}/$tool"
  micromamba create --quiet --yes --prefix "$tools/$tool" --override-channels --channel conda-forge $packages
  echo "$packages" >"$tools/$tool/packages"
done
