#pragma once

// What a walk of the stack needs of the loader and cannot ask the kernel for. These are libc's own functions,
// whichever library stands in front of them.

#include <sys/auxv.h>

#include <cstdint>

#include "heapsmith/platform/libc_functions.hpp"

namespace heapsmith::trace {

/// Requires a type that the kernel always gives.
inline std::uint64_t auxiliary_value(unsigned long type) noexcept {
  static constinit LibcFunction value("getauxval");
  return reinterpret_cast<decltype(&getauxval)>(value.get())(type);
}

/// Whether it is in libc or the loader.
inline bool is_system_code(const void* address) noexcept {
  return FirstObjects::any([&](const LoadedObject& object) {
    return object.contains(address) && (is_libc(object) || is_loader(object));
  });
}

}  // namespace heapsmith::trace
