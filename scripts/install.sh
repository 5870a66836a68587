#!/bin/sh
# npm's install step: keeps the binaries that came with the package if they load here, and otherwise builds.
# Where it cannot build it still succeeds, so that `heapsmith doctor` and the first use can say what to do; npm
# would otherwise remove the package. Only in a checkout, which has the lock file, is a failed build an error.
set -eu
cd "$(dirname "$0")/.."
exec >&2

give_up() {
  echo "heapsmith: $1"
  exit 0
}

loads() {
  needs=$(LC_ALL=C ldd "$@" 2>&1) && case $needs in *'not found'*) false ;; esac
}

[ "$(uname -sm)" = 'Linux x86_64' ] || give_up "it needs Linux on an x86_64 processor, and this is $(uname -sm)"
getconf GNU_LIBC_VERSION >/dev/null 2>&1 || give_up "it needs glibc, and this system has another C library, such as musl"

for library in vendor/*/lib*.so.*; do
  if [ -e "$library" ] && ! loads "$library"; then
    folder=$(dirname "$library")
    echo "heapsmith: the package's ${folder#*/} does not load on this system, and is left out."
    rm -r "$folder"
  fi
done
sh scripts/vendor.sh allocator

# A Makefile shows that the binaries were built here, and that the sources may have changed since.
if [ ! -e build/Makefile ] && [ -e build/Release/SHA256SUMS ]; then
  if (cd build/Release && sha256sum --status --check SHA256SUMS && loads ./*.so heapsmith* workload-*); then exit 0; fi
  echo 'heapsmith: the binaries in the package do not load here, or are not whole. Building from source.'
fi
rm -f build/Release/SHA256SUMS

compiler=${CXX:-g++}
for tool in "${compiler%% *}" make python3; do
  command -v "$tool" >/dev/null ||
    give_up "$tool is missing, so nothing was built. Install it, then run \`npm run install\` in $PWD"
done
[ ! -e package-lock.json ] || sh scripts/dependencies.sh
if ! node-gyp configure build --jobs max --loglevel warn; then
  [ ! -e package-lock.json ] || exit 1
  give_up "the build failed, for the reason above. It needs g++ 12 or later; then run \`npm run install\` in $PWD"
fi
cd build/Release
sha256sum ./*.so libanvil.a libheapsmith-rust.a heapsmith* workload-* >SHA256SUMS
