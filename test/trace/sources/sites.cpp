// Scenes whose leaks, peaks and growth are known. The first argument names one.

#include <dlfcn.h>
#include <sys/mman.h>
#include <unistd.h>

#include <array>
#include <cstdio>
#include <cstdlib>
#include <cstring>
#include <iostream>
#include <map>
#include <string>
#include <string_view>
#include <thread>
#include <utility>
#include <vector>

// NOLINTBEGIN(misc-no-recursion, clang-analyzer-unix.Malloc, misc-use-internal-linkage)
void* volatile kept;

void* keep(void* block) {
  kept = block;
  return block;
}

void* filled(void* block, std::size_t size) { return keep(std::memset(block, 1, size)); }

template <int Number>
void bustle() {
  std::free(keep(std::malloc(200000 + Number)));
}

void drip(int round) { kept = std::malloc(24 + (round % 700)); }

void varied_sizes() {
  for (int round = 0; round < 20000; ++round) {
    drip(round);
    if (round % 500 == 0) {
      []<int... Numbers>(std::integer_sequence<int, Numbers...>) {
        (bustle<Numbers>(), ...);
      }(std::make_integer_sequence<int, 20>());
    }
  }
}

void* pool_alloc(std::size_t size) { return std::malloc(size); }
void* grab(std::size_t size) { return std::malloc(size); }
void tidy() { std::free(keep(pool_alloc(3000))); }
void careless() { kept = pool_alloc(3000); }
void grasping() { kept = grab(100); }

void wrappers() {
  for (int round = 0; round < 100; ++round) {
    tidy();
    careless();
    grasping();
  }
}

namespace {

struct Entry {
  std::array<long, 6> fields;
};

void containers() {
  std::vector<Entry> list(1);
  std::map<int, Entry> table;
  for (int key = 0; key < 10000; ++key) {
    const Entry& entry = table[key];
    list.push_back(entry);
  }
}

}  // namespace

void descend(int depth, std::size_t size) {
  depth > 0 ? descend(depth - 1, size) : void(keep(std::malloc(size)));
}
void by_north() { descend(300, 7000); }
void by_south() { descend(300, 5000); }
void too_deep() { descend(3000, 3000); }

void depths() {
  by_north();
  by_south();
  too_deep();
}

void branch(int depth) {
  kept = std::malloc(16);
  if (depth > 0) {
    branch(depth - 1);
    branch(depth - 1);
  }
}

void say_hello() {
  std::thread([] { std::cout << "hello\n"; }).join();
}

/// With a thread still running, the runtimes cannot be asked to clean up.
void leave_a_thread() {
  say_hello();
  std::printf("%p\n", keep(strdup("mine")));
  std::thread(pause).detach();
}

void map_tables() {
  constexpr std::size_t kSize = 8 << 20;
  for (int count = 0; count < 8; ++count) {
    void* table = mmap(nullptr, 4 * kSize, PROT_NONE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    mprotect(table, 2 * kSize, PROT_READ | PROT_WRITE);
    munmap(static_cast<char*>(filled(table, kSize)) + kSize, 3 * kSize);
  }
}

void scatter(bool keeps_some) {
  static std::array<void*, 100000> blocks;
  kept = mmap(nullptr, 1 << 30, PROT_READ, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
  for (void*& block : blocks) {
    block = filled(std::malloc(500), 500);
  }
  for (std::size_t index = 0; index < blocks.size(); ++index) {
    std::free(keeps_some && index % 20 == 19 ? nullptr : blocks[index]);
  }
}

std::vector<void*> held;
void remember() { held.push_back(std::malloc(200)); }
void warm_cache() { held.push_back(std::malloc(2000)); }

/// Each request is remembered, a cache fills early, and buffers come and go. All is freed at the end.
void serve() {
  std::array<void*, 64> buffers{};
  held.reserve(30000);
  for (std::size_t request = 0; request < 20000; ++request) {
    remember();
    if (request < 4000) {
      warm_cache();
    }
    std::free(std::exchange(buffers[request % 64], std::malloc(1 + (request * request % 9973))));
  }
  held.insert(held.end(), buffers.begin(), buffers.end());
  for (void* block : held) {
    std::free(block);
  }
}

void small_blocks() { std::free(keep(std::malloc(40))); }
void large_blocks() { std::free(keep(std::realloc(std::malloc(1), 20000))); }
void lost_blocks() { kept = std::calloc(1, 500); }

void steady_mix() {
  const auto work = [] {
    for (int round = 0; round < 200000; ++round) {
      small_blocks();
      round % 500 == 0 ? large_blocks() : void();
      round % 20 == 0 ? lost_blocks() : void();
    }
  };
  std::thread other(work);
  work();
  other.join();
}

void reload(const char* path) {
  for (int round = 0; round < 200; ++round) {
    void* plugin = dlopen(path, RTLD_NOW);
    reinterpret_cast<void (*)()>(dlsym(plugin, "enter"))();
    dlclose(plugin);
  }
}

void wait_for_input() {
  varied_sizes();
  std::cout << "waiting" << '\n' << std::flush;
  std::cin.get();
}
// NOLINTEND(misc-no-recursion, clang-analyzer-unix.Malloc, misc-use-internal-linkage)

int main(int /*argc*/, char** argv) {
  const std::string_view scene = argv[1];
  const std::array<std::pair<std::string_view, void (*)()>, 14> scenes{{
      {"sizes", varied_sizes},
      {"wrappers", wrappers},
      {"containers", containers},
      {"depths", depths},
      {"tree", [] { branch(16); }},
      {"clean", say_hello},
      {"thread", leave_a_thread},
      {"mappings", map_tables},
      {"pinned", [] { scatter(true); }},
      {"emptied", [] { scatter(false); }},
      {"server", serve},
      {"mix", steady_mix},
      {"wait", wait_for_input},
      {"nothing", [] {}},
  }};
  for (const auto& [name, play] : scenes) {
    if (name == scene) {
      play();
      return 0;
    }
  }
  reload(argv[1]);
}
