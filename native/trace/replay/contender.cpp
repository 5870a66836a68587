#include "contender.hpp"

#include <dlfcn.h>

#include <algorithm>
#include <array>
#include <stdexcept>

#include "../../drivers/drive.hpp"
#include "../../drivers/drivers.hpp"
#include "heapsmith/compact/state.hpp"
#include "heapsmith/layers/general/lea_heap.hpp"
#include "heapsmith/layers/top/buffer_heap.hpp"

namespace heapsmith::trace {
namespace {

// NOLINTNEXTLINE(performance-no-int-to-ptr)
void* as_block(jeff_handle handle) { return reinterpret_cast<void*>(handle); }

/// Straight to the state of its variant, since a block takes four calls where other heaps take two.
template <class State>
heapsmith_driver drive_jeff(jeff_heap* state) {
  static constexpr auto kJeff = [](void* heap) { return static_cast<State*>(heap); };
  heapsmith_driver driver{};
  driver.heap = state;
  driver.malloc = [](void* heap, std::size_t size) { return as_block(kJeff(heap)->allocate(size)); };
  driver.free = [](void* heap, void* block) { kJeff(heap)->free(address_of(block)); };
  driver.resize = [](void* heap, void* block, std::size_t size) {
    return kJeff(heap)->resize(address_of(block), size) == JEFF_OK ? block : nullptr;
  };
  driver.lock = [](void* heap, void* block) {
    void* bytes = nullptr;
    kJeff(heap)->lock(address_of(block), bytes);
    return bytes;
  };
  driver.unlock = [](void* heap, void* block) { kJeff(heap)->unlock(address_of(block)); };
  driver.out_of_memory = [](void* heap, std::size_t) { return kJeff(heap)->compact(JEFF_NO_BUDGET).done; };
  driver.largest = [](void* heap) { return kJeff(heap)->stats().largest; };
  driver.walk = [](void* heap, void (*visit)(void*, int, std::size_t, std::size_t), void* context) {
    kJeff(heap)->walk(
        [=](const jeff_region& region) { visit(context, region.kind, region.offset, region.size); });
  };
  return driver;
}

heapsmith_driver open_jeff(jeff_variant variant, std::span<std::byte> buffer) {
  jeff_options options{};
  options.variant = variant;
  jeff_heap* state = nullptr;
  if (const jeff_status status = compact::create(buffer.data(), buffer.size(), options, state);
      status != JEFF_OK) {
    throw std::runtime_error(compact::describe(status));
  }
  return variant == JEFF_SMALLEST_HEADERS ? drive_jeff<compact::SmallState>(state)
                                          : drive_jeff<compact::WideState>(state);
}

struct LeaInBuffer : LeaOver<BufferHeap> {
  std::size_t capacity;

  explicit LeaInBuffer(std::span<std::byte> buffer) : LeaOver<BufferHeap>(buffer), capacity(buffer.size()) {}
};

heapsmith_driver open_lea(std::span<std::byte> buffer) {
  heapsmith_driver driver = drivers::drive(std::make_unique<LeaInBuffer>(buffer));
  driver.largest = [](void* heap) {
    return drivers::largest_by_trying(*static_cast<LeaInBuffer*>(heap),
                                      static_cast<LeaInBuffer*>(heap)->capacity);
  };
  return driver;
}

heapsmith_driver open_library(const std::string& path, std::span<std::byte> buffer) {
  void* library = dlopen(path.c_str(), RTLD_NOW);
  const auto open = reinterpret_cast<decltype(&heapsmith_open_driver)>(
      library != nullptr ? dlsym(library, "heapsmith_open_driver") : nullptr);
  if (open == nullptr) {
    throw std::runtime_error(dlerror());
  }
  heapsmith_driver driver{};
  if (open(&driver, buffer.data(), buffer.size()) != 0) {
    throw std::runtime_error("its heapsmith_open_driver failed");
  }
  if (driver.malloc == nullptr || driver.free == nullptr ||
      (driver.lock == nullptr) != (driver.unlock == nullptr)) {
    throw std::runtime_error("its driver must set malloc and free, and lock and unlock together");
  }
  return driver;
}

}  // namespace

heapsmith_driver open_contender(const std::string& name, std::span<std::byte> buffer) {
  constexpr std::array<std::string_view, 3> kJeffs{"jeff", "jeff-no-compaction", "jeff-smallest"};
  if (const auto* jeff = std::ranges::find(kJeffs, name); jeff != kJeffs.end()) {
    return open_jeff(static_cast<jeff_variant>(jeff - kJeffs.begin()), buffer);
  }
  if (name == "lea-in-buffer") {
    return open_lea(buffer);
  }
  return name.starts_with('/') ? open_library(name, buffer) : drivers::open_composed(name);
}

}  // namespace heapsmith::trace
