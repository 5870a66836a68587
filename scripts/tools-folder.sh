# To be read by other scripts: where scripts/tools.sh puts what it installs.
tools=${HEAPSMITH_TOOLS:-${XDG_CACHE_HOME:-$HOME/.cache}/heapsmith/tools}
PATH=$PATH:$tools/zig/bin
