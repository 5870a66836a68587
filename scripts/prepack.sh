#!/bin/sh
# npm's prepack step: a tarball carries every binary for x86_64 with glibc and the three stock allocators, or is not made.
# mimalloc 3 comes too where it could be had, and Anvil for the other targets where there is a compiler for it.
set -eu
cd "$(dirname "$0")/.."
exec >&2
sh scripts/install.sh
for file in build/Release/SHA256SUMS vendor/jemalloc vendor/mimalloc vendor/tcmalloc; do
  if [ ! -e "$file" ]; then
    echo "heapsmith: $file is missing, for the reason above, so nothing was packed."
    exit 1
  fi
done
sh scripts/build-targets.sh
rm -rf dist
