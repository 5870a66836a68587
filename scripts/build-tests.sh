#!/bin/sh
# Builds the native tests into build-tests/. Run it through `npm run build:tests`.
set -eu
cd "$(dirname "$0")/.."

skip() {
  echo "heapsmith: $1 is missing, so the native tests will be skipped." >&2
  exit 0
}

least=$(sed -n 's/^cmake_minimum_required(VERSION \(.*\))/\1/p' CMakeLists.txt)
found=$(cmake --version 2>/dev/null | sed -n 's/^cmake version //p')
printf '%s\n' "$least" "${found:-0}" | sort -CV || skip "cmake $least or later"
sh scripts/vendor.sh test
[ -e vendor/doctest/doctest.h ] || c++ -E -x c++ -include doctest/doctest.h /dev/null >/dev/null 2>&1 || skip doctest
cmake-js compile --out build-tests --CDHEAPSMITH_TESTS=ON --parallel "$(nproc)" --log-level warn
