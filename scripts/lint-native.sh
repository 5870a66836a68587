#!/usr/bin/env bash
# Runs clang-format and clang-tidy on all C and C++. With --format, rewrites the layout instead.
# Version 19 is the newest that Debian 12 and 13 share; layouts differ from version to version.
set -euo pipefail
cd "$(dirname "$0")/.."

sources() { git ls-files -z --cached --others --exclude-standard "$@"; }

if [[ ${1:-} == --format ]]; then
  sources '*.c' '*.h' '*.cpp' '*.hpp' | xargs -0 clang-format-19 -i
  exit
fi
sources '*.c' '*.h' '*.cpp' '*.hpp' | xargs -0 clang-format-19 --dry-run --Werror

sh scripts/vendor.sh test
sh scripts/vendor.sh benchmark

# Nearly all of clang-tidy's time goes into system headers and into the analyzer's longest paths. So each
# program of many files is read as one unit, unused templates are not parsed, and the analyzer has a small budget.
common='-D_GNU_SOURCE -Wall -Wextra -Inative/include -Xclang -analyzer-config -Xclang max-nodes=15000'
cxx="$common -std=c++20 -fdelayed-template-parsing -Wno-delayed-template-parsing-in-cxx20 -Itest/native \
  -idirafter vendor/doctest -isystem node_modules/node-addon-api -isystem node_modules/node-api-headers/include \
  -idirafter vendor/boost -isystem /usr/lib/llvm-19/include \
  -DTEST_FIXTURES='\"\"' -DNAPI_CPP_EXCEPTIONS -DDOCTEST_CONFIG_SUPER_FAST_ASSERTS"
test_program() { echo "test/native/support/main.cpp -- $cxx$(sources "$@" | xargs -0 printf ' -include %s')"; }
# The analyzer follows included sources only from a file with such a name.
unified() {
  local unit=build/UnifiedSource-$1.cpp
  mkdir -p build
  sources "${@:2}" | xargs -0 printf '#include "../%s"  // NOLINT(bugprone-suspicious-include)\n' >"$unit"
  echo "$unit -- $cxx"
}
{
  unified llvm 'native/llvm/*.cpp' ':!native/llvm/debug_pass.cpp'
  unified addon 'native/addon/*.cpp'
  echo "native/llvm/debug_pass.cpp -- $cxx"
  test_program 'test/native/*_test.cpp' ':!test/native/preload'
  test_program 'test/native/preload/*_test.cpp'
  sources '*.cpp' ':!*_test.cpp' ':!native/llvm' ':!native/addon' ':!test/native/support' | xargs -0 -I{} echo "{} -- $cxx"
  sources '*.c' | xargs -0 -I{} echo "{} -- $common -std=gnu17 -isystem node_modules/node-api-headers/include"
} | xargs -L1 -P "$(nproc)" clang-tidy-19 --quiet 2> >(grep -v 'warnings\? generated' >&2)
