#pragma once

// What must happen before `dlopen` loads a plugin.
//
// A plugin that is loaded with RTLD_DEEPBIND looks in its own dependencies first, so it would bind to libc's
// `free` and hand that our blocks. Its references ask for a symbol version, so giving libc's malloc family
// another version sends them on to the global scope, where every other library's go. `dlsym` asks for no
// version, so for that there are detours: but only where all allocators in front of libc are ours. Another's
// chain of RTLD_NEXT would come back to its own start.

#include <dlfcn.h>

#include <algorithm>
#include <array>
#include <atomic>
#include <cstdint>
#include <span>
#include <string_view>

#include "heapsmith/platform/lock.hpp"
#include "heapsmith/platform/message.hpp"
#include "heapsmith/preload/detours.hpp"
#include "heapsmith/preload/owner.hpp"
#include "heapsmith/preload/symbols.hpp"

namespace heapsmith::preload {

class [[gnu::visibility("hidden")]] Plugins {
 public:
  /// Each gives the function that the call goes on to.
  static void* before_dlopen(const char* file, int flags) noexcept {
    return prepared(file, flags, dlopen_.get());
  }
  static void* before_dlmopen(const char* file, int flags) noexcept {
    return prepared(file, flags, dlmopen_.get());
  }

  /// `lay(libc)` is called once, when detours are due.
  static void set_more_detours(void (*lay)(const LoadedObject&) noexcept) noexcept { lay_more_ = lay; }

  static void* before_detour(void* address) noexcept { return family_.before(address); }

  /// Names that this library exports only to stand in front of another library's. If there is none, they are
  /// withdrawn before the first plugin, which may bring its own.
  template <std::size_t Count>
    requires(Count <= 64)
  static void set_borrowed_names(const std::array<const char*, Count>& names) noexcept {
    borrowed_ = names;
    settled_borrowed_ = false;
  }

  /// Withdraws them at once, and from weak references too: a program that finds `mallocx` takes all of
  /// jemalloc to be there. Requires that no other thread is running.
  static void hide_borrowed_names() noexcept {
    const auto own = FirstObjects::where(is_this_library);
    const std::uint64_t unused = unused_names();
    FirstObjects::any([&](const LoadedObject& object) {
      object.unbind_weak([&](const char* name, const void* address) {
        return own.contains(address) && is_among(unused, name);
      });
      return false;
    });
    prepared(nullptr, 0, nullptr);
  }

  static void before_fork() noexcept { lock_.before_fork(); }
  static void after_fork() noexcept { lock_.after_fork(); }

 private:
  static constexpr std::array kLibcNames{
      "malloc",   "free",           "calloc",        "realloc",     "reallocarray",
      "memalign", "posix_memalign", "aligned_alloc", "valloc",      "pvalloc",
      "mallinfo", "mallinfo2",      "malloc_stats",  "malloc_info", "malloc_usable_size",
      "mallopt",  "malloc_trim",    "free_sized",    "popen",       "free_aligned_sized"};

  static constexpr std::size_t kFamilySize = 12;
  using Targets = std::array<void*, kFamilySize>;

  /// A function whose version, GLIBC_PRIVATE, none of those has.
  static constexpr const char* kOtherVersion = "__libc_fatal";
  /// RTLD_DEEPBIND, which musl lacks.
  static constexpr int kDeepBind = 8;

  [[gnu::cold]] static void* prepared(const char* file, int flags, void (*next)()) noexcept {
    ++plugin_loads;
    // An older loader gives up where libc lacks a version, so there the detours must do.
    const bool deep = (flags & kDeepBind) != 0 && !Owner::is_other() && libc::is_glibc_from("2.30");
    // A library's handle finds what its dependencies define, and libc is one of those.
    const bool bypasses = file != nullptr && !laid_detours_;
    if (!settled_borrowed_ || (deep && !hidden_libc_) || bypasses) {
      // The objects are gathered first: the loader's lock must not be taken under one that `fork` takes.
      const auto own = FirstObjects::where(is_this_library);
      const auto libc = FirstObjects::where(is_libc);
      const std::uint64_t unused = unused_names();
      const auto targets = bypasses ? targets_in(own) : Targets{};
      bind_callers(own, unused);
      lock_.around([&] {
        withdraw(own, unused);
        if (deep && !hidden_libc_) {
          hide(libc, own);
        }
        if (bypasses && !laid_detours_) {
          lay_detours(libc, targets);
        }
      });
    }
    return reinterpret_cast<void*>(next);
  }

  /// By a library in front of libc that is not ours.
  static bool is_taken(const char* name) noexcept {
    bool taken = false;
    FirstObjects::any([&](const LoadedObject& object) {
      taken = object.defines(name) && !is_libc(object) && !is_ours(object);
      return taken || is_libc(object);
    });
    return taken;
  }

  /// Where each of the family is to lead. libbsd, which has a `reallocarray` and no more, is no allocator.
  static Targets targets_in(const LoadedObject& own) noexcept {
    Targets targets{};
    if (!Owner::is_other() && !is_taken("malloc") && !is_taken("free")) {
      std::ranges::transform(family_.names(), targets.begin(),
                             [&](const char* name) { return is_taken(name) ? nullptr : own.find(name); });
    }
    return targets;
  }

  /// Where `mprotect` is refused, such lookups find what they would without us.
  static void lay_detours(const LoadedObject& libc, const Targets& targets) noexcept {
    if (targets.front() != nullptr) {
      static_cast<void>(family_.lay(libc, targets));
    }
    if (const auto lay = lay_more_.load()) {
      lay(libc);
    }
    laid_detours_ = true;
  }

  /// A bit for each borrowed name that no library but ours defines.
  static std::uint64_t unused_names() noexcept {
    std::uint64_t unused = 0;
    for (std::size_t index = 0; index < borrowed_.size() && !settled_borrowed_; ++index) {
      const bool used = FirstObjects::any(
          [&](const LoadedObject& object) { return object.defines(borrowed_[index]) && !is_ours(object); });
      unused |= std::uint64_t{used ? 0U : 1U} << index;
    }
    return unused;
  }

  static bool is_among(std::uint64_t chosen, std::string_view name) noexcept {
    const auto found = std::ranges::find(borrowed_, name);
    return found != borrowed_.end() && (chosen >> (found - borrowed_.begin()) & 1U) != 0;
  }

  /// A weak reference has seen the name at start-up, while its call may be bound only on first use.
  static void bind_callers(const LoadedObject& own, std::uint64_t unused) noexcept {
    const auto target = [&](std::string_view name) {
      void* address = own.find(name);
      return address != nullptr && is_among(unused, name) ? address : nullptr;
    };
    if (unused != 0) {
      FirstObjects::any([&](const LoadedObject& object) {
        object.bind_calls(target);
        return false;
      });
    }
  }

  static void withdraw(const LoadedObject& own, std::uint64_t unused) noexcept {
    if (!settled_borrowed_ && unused != 0) {
      static_cast<void>(
          own.withdraw(borrowed_, [=](std::size_t index) { return (unused >> index & 1U) != 0; }));
    }
    settled_borrowed_ = true;
  }

  static void hide(const LoadedObject& libc, const LoadedObject& own) noexcept {
    const auto replaced = [&](std::size_t index) { return own.defines(kLibcNames[index]); };
    if (!libc.change_versions(kLibcNames, replaced, kOtherVersion)) {
      (Message() << "heapsmith: a plugin with RTLD_DEEPBIND will use libc's malloc, because mprotect was "
                    "refused; if it crashes, allow that call or do not preload")
          .send();
    }
    hidden_libc_ = true;
  }

  static constinit inline Wrapped<void()> dlopen_{"dlopen"};
  static constinit inline Wrapped<void()> dlmopen_{"dlmopen"};
  static constinit inline Detours<kFamilySize> family_{
      {"malloc", "free", "calloc", "realloc", "reallocarray", "memalign", "posix_memalign", "aligned_alloc",
       "valloc", "pvalloc", "malloc_usable_size", "malloc_trim"}};
  static constinit inline std::atomic<void (*)(const LoadedObject&) noexcept> lay_more_{nullptr};
  static constinit inline std::atomic<bool> laid_detours_{false};
  static constinit inline std::span<const char* const> borrowed_;
  static constinit inline Lock lock_;
  static constinit inline std::atomic<bool> settled_borrowed_{true};
  static constinit inline std::atomic<bool> hidden_libc_{false};
};

}  // namespace heapsmith::preload
