#pragma once

// What the recorder needs of the loader and cannot ask the kernel for. These are libc's own functions,
// whichever library stands in front of them.

#include <dlfcn.h>
#include <sys/auxv.h>

#include <atomic>
#include <cstdint>

#include "heapsmith/preload/symbols.hpp"

namespace heapsmith::trace {

template <class Signature>
class [[gnu::visibility("hidden")]] OfLibc {
 public:
  constexpr explicit OfLibc(const char* name) noexcept : name_(name) {}

  Signature* get() noexcept {
    Signature* function = function_.load(std::memory_order_relaxed);
    return function != nullptr ? function : find();
  }

 private:
  [[gnu::noinline]] Signature* find() noexcept {
    return function_ = reinterpret_cast<Signature*>(preload::FirstObjects::find(name_, is_libc));
  }

  const char* name_;
  std::atomic<Signature*> function_{nullptr};
};

/// Takes no lock. False for an address in no module.
inline bool find_module(std::uint64_t address, dl_find_object& module) noexcept {
  static constinit OfLibc<int(void*, dl_find_object*)> find{"_dl_find_object"};
  return find.get()(reinterpret_cast<void*>(address), &module) == 0;  // NOLINT(performance-no-int-to-ptr)
}

/// Requires a type that the kernel always gives.
inline std::uint64_t auxiliary_value(unsigned long type) noexcept {
  static constinit OfLibc<unsigned long(unsigned long)> value{"getauxval"};
  return value.get()(type);
}

/// Whether it is in libc or the loader.
inline bool is_system_code(const void* address) noexcept {
  return preload::FirstObjects::any([&](const LoadedObject& object) {
    return object.contains(address) && (is_libc(object) || object.defines("_rtld_global"));
  });
}

}  // namespace heapsmith::trace
