#!/bin/sh
# npm's prepare step, in a checkout: after an install, before packing, and for an install from git.
set -eu
cd "$(dirname "$0")/.."
exec >&2
sh scripts/dependencies.sh
npm run --no-global --silent build:lib

# For a global install from git, npm runs a second npm in a temporary clone. That one inherits --global, and replaces the
# package's folder with a link to the clone; the first would unpack through the link, and then delete the clone. So once
# the second has ended, which its variable shows, make the folder again. Any dependency that the first had put there would
# be lost, which is why package.json bundles them all.
place=${npm_config_global_prefix:-}/lib/node_modules/heapsmith
case $PWD in
*/_cacache/tmp/git-clone*)
  if [ -z "${_PACOTE_NO_PREPARE_:-}" ] && [ "$(readlink -f "$place")" = "$(pwd -P)" ]; then
    rm "$place"
    mkdir "$place"
  fi
  ;;
esac
