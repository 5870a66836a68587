#pragma once

// What a trace says of a loaded program or library, found without allocating and without the loader's lock.

#include <elf.h>
#include <fcntl.h>
#include <link.h>

#include <algorithm>
#include <array>
#include <charconv>
#include <cstring>
#include <span>
#include <string_view>

#include "heapsmith/platform/pages.hpp"
#include "heapsmith/platform/system_call.hpp"
#include "heapsmith/trace/build_id.hpp"
#include "heapsmith/trace/modules.hpp"
#include "heapsmith/trace/of_libc.hpp"

namespace heapsmith::trace {

inline std::span<const Elf64_Phdr> program_segments() noexcept {
  // NOLINTNEXTLINE(performance-no-int-to-ptr)
  return {reinterpret_cast<const Elf64_Phdr*>(auxiliary_value(AT_PHDR)), auxiliary_value(AT_PHNUM)};
}

struct Module : Sighting {
  std::span<const Elf64_Phdr> segments;  ///< empty if they cannot be found

  /// Where the kernel has left gaps between a module's segments, the loader tells of just one of them.
  explicit Module(const Sighting& found) noexcept : Sighting(found) {
    // The program; a library, as linkers lay one out; and the loader, whose first segment is at its bias.
    if (adopt(program_segments()) || adopt(segments_at(start)) ||
        (bias != 0 && bias == auxiliary_value(AT_BASE) && adopt(segments_at(bias)))) {
      for (const Elf64_Phdr& segment : segments) {
        if (segment.p_type == PT_LOAD) {
          start = std::min(start, align_down(bias + segment.p_vaddr, kPageSize));
          end = std::max(end, bias + segment.p_vaddr + segment.p_memsz);
        }
      }
    }
  }

  [[nodiscard]] bool has_loaded(const Elf64_Phdr& part) const noexcept {
    return std::ranges::any_of(segments, [&](const Elf64_Phdr& segment) {
      return segment.p_type == PT_LOAD && part.p_vaddr >= segment.p_vaddr &&
             part.p_vaddr + part.p_memsz <= segment.p_vaddr + segment.p_memsz;
    });
  }

 private:
  /// They are this module's if they lead to its dynamic section. Two files may have that at one offset, but
  /// only the program has no name.
  bool adopt(std::span<const Elf64_Phdr> candidates) noexcept {
    const bool own = (candidates.data() != program_segments().data() || *name == '\0') &&
                     std::ranges::any_of(candidates, [&](const Elf64_Phdr& segment) {
                       return segment.p_type == PT_DYNAMIC && bias + segment.p_vaddr == address_of(dynamic);
                     });
    segments = own ? candidates : segments;
    return own;
  }
};

/// In hexadecimal, in `room`; empty if it has none.
inline std::string_view build_id_of(const Module& module, std::span<char> room) noexcept {
  for (const Elf64_Phdr& segment : module.segments) {
    if (segment.p_type != PT_NOTE || !module.has_loaded(segment)) {
      continue;
    }
    // NOLINTNEXTLINE(performance-no-int-to-ptr)
    const std::span notes(reinterpret_cast<const std::uint8_t*>(module.bias + segment.p_vaddr),
                          segment.p_memsz);
    if (const std::string_view id = build_id_in(notes, segment, room); !id.empty()) {
      return id;
    }
  }
  return {};
}

/// The path of the file that is mapped from `start`, in `room` and ended by a zero; or null.
inline const char* mapped_path(std::uint64_t start, std::span<char> room) noexcept {
  const long file = system_call(SYS_openat, AT_FDCWD, "/proc/self/maps", O_RDONLY | O_CLOEXEC);
  const char* found = nullptr;
  std::size_t held = 0;
  for (long size = 1; size > 0 && found == nullptr;) {
    size = system_call(SYS_read, file, room.data() + held, room.size() - held);
    char* line = room.data();
    char* const last = line + held + std::max(size, 0L);
    for (char* end = nullptr; found == nullptr && (end = std::find(line, last, '\n')) != last;
         line = end + 1) {
      std::uint64_t address = 0;
      std::from_chars(line, end, address, 16);
      if (const char* path = std::find(line, end, '/'); address == start && path != end) {
        *end = '\0';
        found = path;
      }
    }
    // A line that fills the room is dropped.
    held = found == nullptr ? static_cast<std::size_t>(last - line) % room.size() : 0;
    std::memmove(room.data(), line, held);
  }
  system_call(SYS_close, file);
  return found;
}

/// Its whole path, in `room`; or the loader's name for it.
inline const char* path_of(const Module& module, std::span<char> room) noexcept {
  const char* name = module.name;
  // The program has no name, and /proc/self/exe may be the loader. A relative name may be out of date.
  if (const char* path = *name != '/' ? mapped_path(module.start, room) : nullptr) {
    return path;
  }
  // With no descriptor free, this is the best guess. The build ID tells if it is wrong.
  if (const long length =
          *name == '\0' ? system_call(SYS_readlink, "/proc/self/exe", room.data(), room.size() - 1) : 0;
      length > 0) {
    room[length] = '\0';
    return room.data();
  }
  const long file = system_call(SYS_openat, AT_FDCWD, name, O_PATH | O_CLOEXEC);
  std::array<char, 32> link{"/proc/self/fd/"};
  std::to_chars(&link[std::strlen(link.data())], &link.back(), file);
  const long length = system_call(SYS_readlink, link.data(), room.data(), room.size() - 1);
  system_call(SYS_close, file);
  room[std::max(length, 0L)] = '\0';
  return length > 0 ? room.data() : name;
}

/// The size of the program's own variables, which may be resident and are no heap.
inline std::uint64_t static_bytes() noexcept {
  std::uint64_t bytes = 0;
  for (const Elf64_Phdr& segment : program_segments()) {
    bytes += segment.p_type == PT_LOAD && (segment.p_flags & PF_W) != 0 ? segment.p_memsz : 0;
  }
  return bytes;
}

}  // namespace heapsmith::trace
