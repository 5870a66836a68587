#pragma once

// Which program or library holds an address, found with no lock. Whoever holds the loader's may be freeing,
// and so waiting for the caller; and in the child of a fork it may stay taken.

#include <elf.h>
#include <link.h>

#include <algorithm>
#include <array>
#include <atomic>
#include <cstdint>
#include <cstring>
#include <span>

#include "heapsmith/platform/clocks.hpp"
#include "heapsmith/platform/errand.hpp"
#include "heapsmith/platform/libc_functions.hpp"
#include "heapsmith/trace/mappings.hpp"
#include "heapsmith/trace/readable.hpp"

namespace heapsmith::trace {

struct Sighting {
  std::uint64_t bias;  ///< what is added to the addresses in its file
  const char* name;    ///< empty for the program; no path unless it starts with a slash
  std::uint64_t start;
  std::uint64_t end;
  const void* dynamic;  ///< its dynamic section, which tells it from the others
  const std::uint8_t* frame_index;
};

/// Empty unless an ELF header is there.
inline std::span<const Elf64_Phdr> segments_at(std::uint64_t address) noexcept {
  const auto* header = reinterpret_cast<const Elf64_Ehdr*>(address);  // NOLINT(performance-no-int-to-ptr)
  if (address % kPageSize != 0 || std::memcmp(header->e_ident, ELFMAG, SELFMAG) != 0 ||
      header->e_phoff + (header->e_phnum * sizeof(Elf64_Phdr)) > kPageSize) {
    return {};
  }
  return {reinterpret_cast<const Elf64_Phdr*>(reinterpret_cast<const char*>(header) + header->e_phoff),
          header->e_phnum};
}

class [[gnu::visibility("hidden")]] Modules {
 public:
  /// False for an address in none. Requires that it is not being unloaded, as code on this stack is not.
  [[gnu::always_inline]] static bool find(std::uint64_t address, Sighting& found) noexcept {
    // A look for a function that libc lacks might take the loader's lock.
    if (!looked_.load(std::memory_order_acquire)) [[unlikely]] {
      ask_ = reinterpret_cast<Ask*>(FirstObjects::find("_dl_find_object", is_libc));
      looked_ = true;
    }
    return ask_ != nullptr ? by_loader(address, found) : by_search(address, found);
  }

  /// The kernel leaves the gaps between the segments of the program and the loader free, and a small module
  /// may come to lie there. Gives an address in the one that is around `guest`, or 0.
  static std::uint64_t host_of(const Sighting& guest) noexcept {
    Sighting host;  // NOLINT(*-member-init): it is filled in
    const bool has_one = FirstObjects::any([&](const LoadedObject& object) {
      return !sight(object.base(), object.path(), object.segments(), guest.start, host) &&
             host.start < guest.start && guest.end < host.end && host.dynamic != guest.dynamic;
    });
    return has_one ? host.start : 0;
  }

 private:
  /// `dl_find_object`, of glibc 2.35.
  struct Answer {
    std::uint64_t flags;
    std::uint64_t start;
    std::uint64_t end;
    const link_map* link;
    const std::uint8_t* frame_index;
    std::array<std::uint64_t, 7> reserved;
  };
  using Ask = int(std::uint64_t, Answer*);

  /// Generated code is in no module, and the maps are slow to read. A plugin may take its place later.
  static constexpr std::uint64_t kMissesHoldMs = 1000;

  [[gnu::noinline]] static bool by_loader(std::uint64_t address, Sighting& found) noexcept {
    Answer answer;  // NOLINT(*-member-init): it is filled in
    if (ask_.load()(address, &answer) != 0) {
      return false;
    }
    found = {answer.link->l_addr, answer.link->l_name, answer.start,
             answer.end,          answer.link->l_ld,   answer.frame_index};
    return true;
  }

  [[gnu::noinline]] static bool by_search(std::uint64_t address, Sighting& found) noexcept {
    if (FirstObjects::any([&](const LoadedObject& object) {
          return sight(object.base(), object.path(), object.segments(), address, found);
        })) {
      return true;
    }
    // What is remembered may have been unloaded, so its header is read again.
    if (plugins_.any_around(address,
                            [&](std::uint64_t start) { return sight_plugin(start, address, found); })) {
      return true;
    }
    if (const std::uint64_t now_ms = host::coarse_milliseconds(); now_ms - missed_since_ms_ > kMissesHoldMs) {
      missed_since_ms_ = now_ms;
      misses_.clear();
    }
    if (misses_.any_around(address, [](std::uint64_t) { return true; })) {
      return false;
    }
    bool sighted = false;
    Errand::insist([&](const signals::Held&) { sighted = by_maps(address, found); });
    return sighted;
  }

  static bool by_maps(std::uint64_t address, Sighting& found) noexcept {
    Mapping own{.start = align_down(address, kPageSize),
                .end = align_down(address, kPageSize) + kPageSize,
                .offset = 0,
                .file = 0,
                .is_code = false};
    for_each_mapping(
        [&](const Mapping& each) { own = address >= each.start && address < each.end ? each : own; });
    // Only that file's header is read, since another's may be unmapped at any time.
    std::uint64_t head = 0;
    if (own.file != 0) {
      for_each_mapping([&](const Mapping& each) {
        // lld can put several segments in a file's first page.
        if (each.file == own.file && each.offset == 0 && each.start <= address &&
            (head == 0 || !sight_plugin(head, each.start, found))) {
          head = each.start;
        }
      });
    }
    const bool sighted = head != 0 && sight_plugin(head, address, found);
    sighted ? plugins_.add(head, found.end) : misses_.add(own.start, own.end);
    return sighted;
  }

  static bool sight_plugin(std::uint64_t start, std::uint64_t address, Sighting& found) noexcept {
    const auto segments = can_read_page(start) ? segments_at(start) : std::span<const Elf64_Phdr>();
    const auto first = std::ranges::find(segments, Elf64_Word{PT_LOAD}, &Elf64_Phdr::p_type);
    return first != segments.end() &&
           sight(start - align_down(first->p_vaddr, kPageSize), "?", segments, address, found);
  }

  static bool sight(std::uint64_t bias, const char* name, std::span<const Elf64_Phdr> segments,
                    std::uint64_t address, Sighting& found) noexcept {
    found = {bias, name, UINT64_MAX, 0, nullptr, nullptr};
    bool holds = false;
    for (const Elf64_Phdr& segment : segments) {
      const std::uint64_t start = bias + segment.p_vaddr;
      const auto* bytes = reinterpret_cast<const std::uint8_t*>(start);  // NOLINT(performance-no-int-to-ptr)
      if (segment.p_type == PT_LOAD) {
        holds = holds || address - start < segment.p_memsz;
        found.start = std::min(found.start, align_down(start, kPageSize));
        found.end = std::max(found.end, start + segment.p_memsz);
      }
      found.dynamic = segment.p_type == PT_DYNAMIC ? bytes : found.dynamic;
      found.frame_index = segment.p_type == PT_GNU_EH_FRAME ? bytes : found.frame_index;
    }
    return holds && (found.dynamic != nullptr || *name != '?');
  }

  static constinit inline std::atomic<Ask*> ask_{nullptr};
  static constinit inline std::atomic<bool> looked_{false};
  static constinit inline RecentRanges plugins_;
  static constinit inline RecentRanges misses_;
  static constinit inline std::atomic<std::uint64_t> missed_since_ms_{0};
};

}  // namespace heapsmith::trace
