#pragma once

#include <array>
#include <cstddef>
#include <cstdint>
#include <optional>
#include <string_view>

#include "heapsmith/platform/text.hpp"
#include "heapsmith/platform/thread_local.hpp"

namespace heapsmith::brug {

/// Who serves a request. Those up to `mremap` are allocators, and so also name a block's owner; as an
/// owner `plain` is the base. `anvil` and `mremap`, Brug's mapped heap, are built in. The last two choose by
/// size.
enum class Mode : std::uint8_t {
  plain,
  glibc,
  jemalloc,
  mimalloc,
  tcmalloc,
  anvil,
  mremap,
  by_template,
  automatic
};

inline constexpr std::array<const char*, 9> kModeNames{"plain", "glibc",  "jemalloc", "mimalloc", "tcmalloc",
                                                       "anvil", "mremap", "template", "auto"};

inline constexpr const char* kModeChoices =
    "plain, glibc, jemalloc, mimalloc, tcmalloc, anvil, mremap, template or auto";

/// The allocators that the tuner chooses from. A profile names them, so one more would be a new version of
/// its format.
inline constexpr std::array kAllocators{Mode::glibc,    Mode::jemalloc, Mode::mimalloc,
                                        Mode::tcmalloc, Mode::anvil,    Mode::mremap};

/// Those that a program does not have until they are loaded, which takes milliseconds.
inline constexpr std::array kOutsiders{Mode::mimalloc, Mode::jemalloc, Mode::tcmalloc};

/// Overrides the mode for one thread.
inline HEAPSMITH_THREAD_LOCAL std::optional<Mode> thread_scope;

constexpr std::size_t index_of(Mode mode) noexcept { return static_cast<std::size_t>(mode); }
constexpr const char* name_of(Mode mode) noexcept { return kModeNames[index_of(mode)]; }
constexpr bool is_allocator(Mode mode) noexcept { return mode <= Mode::mremap; }
constexpr bool is_library(Mode mode) noexcept { return mode != Mode::plain && mode < Mode::anvil; }

constexpr std::optional<Mode> mode_named(std::string_view name) noexcept {
  for (std::size_t index = 0; index < kModeNames.size(); ++index) {
    if (text::spells(text::trimmed(name), kModeNames[index])) {
      return static_cast<Mode>(index);
    }
  }
  return std::nullopt;
}

}  // namespace heapsmith::brug
