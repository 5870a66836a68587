// Some allocators, Debian 12's tcmalloc among them, register their fork handlers through the `pthread_atfork`
// that libc keeps for old programs, which would pass preload/fork.hpp by. This one has the same hidden
// version, so that no program links to it: one that did could not take its handlers back on `dlclose`.

#include "heapsmith/platform/linking.hpp"

// NOLINTNEXTLINE(bugprone-reserved-identifier)
extern "C" int __register_atfork(void (*prepare)(), void (*parent)(), void (*child)(), void* library);

HEAPSMITH_EXPORT_AS_OLDEST(old_pthread_atfork, pthread_atfork);

extern "C" [[gnu::visibility("default")]] int old_pthread_atfork(void (*prepare)(), void (*parent)(),
                                                                 void (*child)()) {
  return __register_atfork(prepare, parent, child, nullptr);
}
