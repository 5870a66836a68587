#!/bin/sh
# Makes stand-ins for libc and libstdc++ in build/older, and prints the linker's flags for them. They offer what
# RHEL 8 has, which is the least that Node 20 needs, so a program that is linked with them loads there and on any later
# system. They are made from this system's own libraries. If that fails it prints nothing, and the build is for this
# system alone.
set -eu
here=$(cd "$(dirname "$0")" && pwd)
out=$here/../../build/older
floors='GLIBC_2.28 GLIBCXX_3.4.25 CXXABI_1.3.11'
export LC_ALL=C

system_file() {
  path=$(${CXX:-g++} -print-file-name="$1")
  [ -f "$path" ] && echo "$path"
}

# symbols NAME...: lists libNAME.so.N, for each NAME.N
symbols() {
  for library; do
    echo "From ${library%.*}"
    readelf --dyn-syms -W "$(system_file "lib${library%.*}.so.${library#*.}")"
  done
}

# stand_in NAME.N FALLBACK <SYMBOLS
stand_in() {
  name=${1%.*}
  soname=lib$name.so.${1#*.}
  awk -v floors="$floors" -v part="$name" -v fallback="$2" -v script="$name.map" -v renamed="$name-renamed.s" \
    -f "$here/stand-in.awk" >"$name.s"
  ${CC:-cc} -shared -nostdlib "$name.s" -Wl,-soname,"$soname",--version-script,"$name.map" -o "stand-in-$name.so"
}

make_all() {
  rm -rf "$out" && mkdir -p "$out" && cd "$out"
  symbols c.6 m.6 pthread.0 dl.2 >glibc.txt
  for library in c.6 m.6 pthread.0 dl.2; do stand_in $library 1 <glibc.txt; done
  ${CC:-cc} -O2 -fPIC -fvisibility=hidden -c "$here/start.c" "$here/missing.c" c-renamed.s
  ar rc libolder.a start.o missing.o c-renamed.o
  echo 'INPUT(stand-in-m.so)' >libm.so
  for name in pthread dl; do echo "INPUT(stand-in-$name.so)" >lib$name.so; done
  echo "GROUP(libolder.a stand-in-c.so \"$(system_file libc_nonshared.a)\"
    AS_NEEDED(stand-in-pthread.so stand-in-dl.so \"$(system_file ld-linux-x86-64.so.2)\"))" >libc.so
  # What RHEL 8's libstdc++ lacks is linked in.
  if archive=$(system_file libstdc++.a); then
    symbols stdc++.6 | stand_in stdc++.6 ''
    echo "GROUP(stand-in-stdc++.so libolder.a \"$archive\")" >libstdc++.so
  fi
}

if [ "${1:-}" = --make ]; then
  make_all
elif sh "$here/make.sh" --make >&2; then
  echo '-Lolder -Wl,--wrap=__libc_start_main,--allow-shlib-undefined,--exclude-libs=libstdc++.a,--gc-sections'
else
  echo 'heapsmith: the command is being built for this system alone, for the reason above.' >&2
fi
