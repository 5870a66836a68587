# Runs a command on a disk of its own over the current folder. Usage, in a mount namespace: small-disk.sh SIZE COMMAND...
set -eu
mount -t tmpfs -o "size=$1" none "$PWD"
cd "$PWD"
shift
exec "$@"
