#pragma once

#include <cstddef>
#include <new>
#include <utility>

#include "heapsmith/platform/pages.hpp"

namespace heapsmith::inspect {

/// An object in pages of its own, for work inside `malloc` that needs more room than a stack has. False for
/// want of memory.
template <class Object>
class Scratch {
 public:
  template <class... Arguments>
  explicit Scratch(Arguments&&... arguments) noexcept {
    if (std::byte* memory = pages::map_table(sizeof(Object))) {
      object_ = new (memory) Object(std::forward<Arguments>(arguments)...);
    }
  }

  Scratch(const Scratch&) = delete;
  Scratch& operator=(const Scratch&) = delete;

  ~Scratch() {
    if (object_ != nullptr) {
      object_->~Object();
      pages::unmap_table(object_, sizeof(Object));
    }
  }

  explicit operator bool() const noexcept { return object_ != nullptr; }
  Object& operator*() const noexcept { return *object_; }
  Object* operator->() const noexcept { return object_; }

 private:
  Object* object_ = nullptr;
};

}  // namespace heapsmith::inspect
