#!/bin/sh
# npm's prepare step, in a checkout: after an install, before packing, and for an install from git.
set -eu
cd "$(dirname "$0")/.."
exec >&2
sh scripts/dependencies.sh
npm run --no-global --silent build:lib
