// Loads an allocator as a program that links Brug does, and prints what each registration of fork handlers
// finds.

#include <dlfcn.h>

#include <cstdio>

#include "heapsmith/brug/modes/libraries.hpp"

namespace {

using namespace heapsmith;

brug::Libraries libraries;
const char* library_path = nullptr;

}  // namespace

/// What `pthread_atfork` calls.
// NOLINTNEXTLINE(bugprone-reserved-identifier)
extern "C" int __register_atfork(void (*prepare)(), void (* /*parent*/)(), void (* /*child*/)(),
                                 void* /*owner*/) {
  if (library_of(reinterpret_cast<void*>(prepare)) == library_of(&libraries)) {
    const bool open = dlopen(library_path, RTLD_NOW | RTLD_NOLOAD) != nullptr;
    std::printf("%s, %s\n", open ? "open" : "not open",
                libraries.has(brug::Mode::mimalloc) ? "in use" : "not in use");
  }
  return 0;
}

int main() {
  library_path = brug::Libraries::named_path(brug::Mode::mimalloc);
  Message error;
  return libraries.load(brug::Mode::mimalloc, error) && libraries.has(brug::Mode::mimalloc) ? 0 : 1;
}
