#!/bin/sh
# with-loader.sh LOADER LDD LIBRARY_PATH COMMAND...: for a mount namespace of its own.
set -eu
mount --bind "$2" /usr/bin/ldd
mount --bind "$1" /lib64/ld-linux-x86-64.so.2
export LD_LIBRARY_PATH="$3"
shift 3
exec "$@"
