#pragma once

// Each library of a process may have a hidden copy of a heap, and a slot has no header to say whose it is. So
// each copy leaves an ELF note that points to its `Claim`. Unlike a symbol, a note survives version scripts,
// `RTLD_LOCAL`, stripping, and an executable that exports nothing.

#include <elf.h>
#include <link.h>

#include <array>
#include <atomic>
#include <cstddef>
#include <cstdint>
#include <cstring>
#include <span>
#include <string_view>

#include "heapsmith/layers/utility/heap_error.hpp"
#include "heapsmith/platform/align.hpp"
#include "heapsmith/platform/linking.hpp"

namespace heapsmith::pool {

/// Gives the size of `block` if that is of this copy, and with `and_free` frees it; otherwise 0. Copies of
/// different versions meet here, so another signature needs another note type.
using Claim = std::size_t (*)(void* block, bool and_free) noexcept;

class Copies {
 public:
  /// Puts the note in whichever library holds the caller, and runs no code. `Own` must have hidden
  /// visibility, and its library must not be unloaded once it has had blocks.
  template <Claim Own>
  [[gnu::always_inline]] static void announce() noexcept {
    leave_note<kNoteType, Own>();
  }

  /// Calls the `Claim` of the copy that has `block`. Aborts if none has.
  [[gnu::noinline]] static std::size_t claim(void* block, bool and_free) noexcept {
    for (const std::atomic<Claim>& known : known_) {
      const Claim each = known.load(std::memory_order_acquire);
      if (const std::size_t size = each != nullptr ? each(block, and_free) : 0) {
        return size;
      }
    }
    Search search{block};
    if (dl_iterate_phdr(search_object, &search) == 0) {
      abort_on_invalid_free(block);
    }
    known_[found_++ % known_.size()].store(search.owner, std::memory_order_release);
    return search.owner(block, and_free);
  }

 private:
  static constexpr std::uint32_t kNoteType = 1;
  static constexpr std::string_view kNoteName{"heapsmith", sizeof "heapsmith"};
  /// A library that frees for more copies than this asks the loader more often, which is only slower.
  static constexpr std::size_t kMostKnown = 16;

  struct Search {
    void* block;
    Claim owner = nullptr;
  };

  // NOLINTBEGIN(performance-no-int-to-ptr)
  static int search_object(dl_phdr_info* object, std::size_t /*size*/, void* search) noexcept {
    for (const Elf64_Phdr& segment : std::span(object->dlpi_phdr, object->dlpi_phnum)) {
      const auto* notes = reinterpret_cast<const char*>(object->dlpi_addr + segment.p_vaddr);
      if (segment.p_type == PT_NOTE && segment.p_align <= 4 &&
          search_notes({notes, segment.p_memsz}, *static_cast<Search*>(search))) {
        return 1;
      }
    }
    return 0;
  }

  [[gnu::no_sanitize_address]] static bool search_notes(std::span<const char> notes,
                                                        Search& search) noexcept {
    for (std::size_t at = 0; at + sizeof(Elf64_Nhdr) <= notes.size();) {
      const auto& note = *reinterpret_cast<const Elf64_Nhdr*>(&notes[at]);
      const char* name = notes.data() + at + sizeof note;
      const char* contents = name + align_up(note.n_namesz, 4);
      at += sizeof note + align_up(note.n_namesz, 4) + align_up(note.n_descsz, 4);
      if (at <= notes.size() && note.n_type == kNoteType &&
          std::string_view(name, note.n_namesz) == kNoteName) {
        const std::int32_t distance = *reinterpret_cast<const std::int32_t*>(contents);
        search.owner = reinterpret_cast<Claim>(address_of(contents) + distance);
        if (search.owner(search.block, false) != 0) {
          return true;
        }
      }
    }
    return false;
  }
  // NOLINTEND(performance-no-int-to-ptr)

  static constinit inline std::array<std::atomic<Claim>, kMostKnown> known_{};
  static constinit inline std::atomic<std::size_t> found_{0};
};

}  // namespace heapsmith::pool
