#!/bin/sh
# Builds Anvil for ARM and for musl into build/targets/TARGET/: the library, its static archive and the crate's.
# It needs zig, which has the headers of each libc. Without that it says what is left out, and still succeeds.
set -eu
cd "$(dirname "$0")/.."
exec >&2
targets='aarch64-linux-gnu x86_64-linux-musl aarch64-linux-musl'
. scripts/tools-folder.sh

if ! command -v zig >/dev/null; then
  rm -rf build/targets
  echo "heapsmith: zig is missing, so Anvil is left out for $targets." | sed 's/\(gnu\|musl\) /\1, /g'
  echo "heapsmith: to get those, put zig 0.14 or later on PATH, or run \`sh scripts/tools.sh zig\`, which needs micromamba."
  exit 0
fi

export ZIG_LOCAL_CACHE_DIR="$PWD/build/zig"
${MAKE:-make} --silent --jobs "$(nproc)" --file native/targets.mk TARGETS="$targets" ${CI:+WERROR=-Werror}
