#!/bin/sh
# Builds test/systems into build-tests/systems/TARGET/, for each target whose compiler scripts/tools.sh has installed.
set -eu
cd "$(dirname "$0")/.."
. scripts/tools-folder.sh
command -v cmake >/dev/null || exit 0
export ZIG_LOCAL_CACHE_DIR="$PWD/build/zig"

# build TARGET CC CXX
build() {
  [ -e "build-tests/systems/$1/Makefile" ] || CC=$2 CXX=$3 CFLAGS='-O1 -g0' CXXFLAGS='-O1 -g0' \
    cmake --log-level=WARNING -S test/systems -B "build-tests/systems/$1" -DCMAKE_SYSTEM_NAME=Linux >/dev/null
  make --silent --jobs "$(nproc)" -C "build-tests/systems/$1" >/dev/null
}

old=$tools/glibc-2.17/bin/x86_64-conda-linux-gnu
if [ -e "$old-g++" ]; then
  build x86_64-linux-gnu "$old-gcc" "$old-g++"
fi
for folder in build/targets/*; do
  [ -d "$folder" ] || continue
  zig_target=$(basename "$folder" | sed 's/-gnu/&.2.17/')
  build "$(basename "$folder")" "zig cc -target $zig_target" "zig c++ -target $zig_target"
done
[ ! -d build-tests/systems ] || sh scripts/vendor.sh system
