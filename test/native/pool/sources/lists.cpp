// A library with its own copy of the pools; or with HOST, a program that passes nodes between two and itself.

#include <dlfcn.h>

#include <cstdio>
#include <list>
#include <thread>
#include <vector>

#include "heapsmith/pool.hpp"

using Nodes = std::list<long, heapsmith::PoolAllocator<long>>;

struct Copy {
  void (*fill)(Nodes&);
  void (*clear)(Nodes&);
  std::size_t (*pooled_bytes)();
};

extern "C" [[gnu::visibility("default")]] const Copy lists_copy{
    [](Nodes& nodes) { nodes.resize(50000, 7); }, [](Nodes& nodes) { nodes.clear(); },
    [] {
      heapsmith::PerThreadPoolHeap().trim();
      return heapsmith::PerThreadPoolHeap().with_pages([](auto& pages) { return pages.used_bytes(); });
    }};

#ifdef HOST
int main(int argc, char** argv) {
  std::vector<const Copy*> copies{&lists_copy};
  for (int index = 1; index < argc; ++index) {
    copies.push_back(static_cast<const Copy*>(dlsym(dlopen(argv[index], RTLD_NOW), "lists_copy")));
  }
  for (const Copy* maker : copies) {
    for (const Copy* freer : copies) {
      Nodes nodes;
      maker->fill(nodes);
      std::putchar(freer->pooled_bytes() > 0 ? 's' : 'o');  // the same copy, or another
      std::thread([&] { freer->clear(nodes); }).join();
      std::putchar(maker->pooled_bytes() == 0 ? '.' : '!');
    }
  }
}
#endif
