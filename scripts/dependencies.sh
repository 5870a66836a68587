#!/bin/sh
# Installs a checkout's dependencies where npm has not: it does not for `npm pack`, nor for a global install from git.
set -eu
cd "$(dirname "$0")/.."
[ -e node_modules/typescript ] ||
  npm ci --prefix . --location project --no-global --no-dry-run --include dev --ignore-scripts --no-audit --no-fund >&2
