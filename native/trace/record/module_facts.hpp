#pragma once

// What a trace says of a loaded program or library, found without allocating and without the loader's lock.

#include <dlfcn.h>
#include <elf.h>
#include <fcntl.h>
#include <link.h>
#include <sys/auxv.h>

#include <algorithm>
#include <array>
#include <charconv>
#include <cstring>
#include <span>
#include <string_view>

#include "heapsmith/core/pages.hpp"
#include "heapsmith/core/system_call.hpp"

namespace heapsmith::trace {

/// Empty unless the ELF header is mapped at the module's start, as linkers arrange.
inline std::span<const Elf64_Phdr> segments_of(const dl_find_object& module) noexcept {
  const auto* header = static_cast<const Elf64_Ehdr*>(module.dlfo_map_start);
  if (std::memcmp(header->e_ident, ELFMAG, SELFMAG) != 0 ||
      header->e_phoff + (header->e_phnum * sizeof(Elf64_Phdr)) > kPageSize) {
    return {};
  }
  return {reinterpret_cast<const Elf64_Phdr*>(reinterpret_cast<const char*>(header) + header->e_phoff),
          header->e_phnum};
}

/// In hexadecimal, in `room`; empty if it has none.
inline std::string_view build_id_of(const dl_find_object& module, std::span<char> room) noexcept {
  for (const Elf64_Phdr& segment : segments_of(module)) {
    const std::uintptr_t start = module.dlfo_link_map->l_addr + segment.p_vaddr;
    const std::uintptr_t end = segment.p_type == PT_NOTE ? start + segment.p_memsz : 0;
    const std::size_t step = segment.p_align == 8 ? 8 : 4;
    if (start < address_of(module.dlfo_map_start) || end > address_of(module.dlfo_map_end)) {
      continue;
    }
    for (std::uintptr_t place = start; place + sizeof(Elf64_Nhdr) <= end;) {
      const auto* note = reinterpret_cast<const Elf64_Nhdr*>(place);  // NOLINT(performance-no-int-to-ptr)
      const std::size_t head = align_up(sizeof *note + note->n_namesz, step);
      place += head + align_up(note->n_descsz, step);
      if (note->n_type == NT_GNU_BUILD_ID && note->n_namesz == 4 && place <= end &&
          std::memcmp(note + 1, "GNU", 4) == 0 && note->n_descsz <= room.size() / 2) {
        std::size_t length = 0;
        for (const unsigned byte :
             std::span(reinterpret_cast<const std::uint8_t*>(note) + head, note->n_descsz)) {
          room[length++] = "0123456789abcdef"[byte / 16];
          room[length++] = "0123456789abcdef"[byte % 16];
        }
        return {room.data(), length};
      }
    }
  }
  return {};
}

/// The path of the file that is mapped from `start`, in `room` and ended by a zero; or null.
inline const char* mapped_path(const void* start, std::span<char> room) noexcept {
  const long file = system_call(SYS_openat, AT_FDCWD, "/proc/self/maps", O_RDONLY | O_CLOEXEC);
  std::array<char, 256> piece{};
  std::size_t length = 0;
  const char* found = nullptr;
  for (long size = 1; size > 0 && found == nullptr;) {
    size = system_call(SYS_read, file, piece.data(), piece.size());
    for (long index = 0; index < size && found == nullptr; ++index) {
      room[length] = piece[index] == '\n' ? '\0' : piece[index];
      if (room[length] == '\0') {
        std::uintptr_t address = 0;
        std::from_chars(room.data(), &room[length], address, 16);
        found = address == address_of(start) ? std::strchr(room.data(), '/') : nullptr;
      }
      length = room[length] == '\0' ? 0 : std::min(length + 1, room.size() - 1);
    }
  }
  system_call(SYS_close, file);
  return found;
}

/// Its whole path, in `room`; or the loader's name for it.
inline const char* path_of(const dl_find_object& module, std::span<char> room) noexcept {
  const char* name = module.dlfo_link_map->l_name;
  // The program has no name, and /proc/self/exe may be the loader. A relative name may be out of date.
  if (const char* path = *name != '/' ? mapped_path(module.dlfo_map_start, room) : nullptr) {
    return path;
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
  // NOLINTNEXTLINE(performance-no-int-to-ptr)
  const std::span segments(reinterpret_cast<const Elf64_Phdr*>(getauxval(AT_PHDR)), getauxval(AT_PHNUM));
  std::uint64_t bytes = 0;
  for (const Elf64_Phdr& segment : segments) {
    bytes += segment.p_type == PT_LOAD && (segment.p_flags & PF_W) != 0 ? segment.p_memsz : 0;
  }
  return bytes;
}

}  // namespace heapsmith::trace
