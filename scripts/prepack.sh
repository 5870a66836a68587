#!/bin/sh
# npm's prepack step: a tarball carries every binary and the three allocators, or is not made.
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
rm -rf dist
echo "heapsmith: packing binaries that were built with $(getconf GNU_LIBC_VERSION). An older system may have to build its own."
