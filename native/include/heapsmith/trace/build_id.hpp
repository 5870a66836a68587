#pragma once

#include <elf.h>

#include <cstddef>
#include <cstdint>
#include <cstring>
#include <span>
#include <string_view>

#include "heapsmith/platform/align.hpp"

namespace heapsmith::trace {

/// Linkers write 8 to 32 bytes.
inline constexpr std::size_t kMostBuildIdLength = 128;

/// The contents of a note, among the `notes` of that segment; empty if there is no such one.
inline std::span<const std::uint8_t> find_note(std::span<const std::uint8_t> notes, const Elf64_Phdr& segment,
                                               std::string_view name, std::uint32_t type) noexcept {
  const std::size_t step = segment.p_align == 8 ? 8 : 4;
  for (Elf64_Nhdr note{}; notes.size() >= sizeof note;) {
    std::memcpy(&note, notes.data(), sizeof note);
    const std::size_t head = align_up(sizeof note + note.n_namesz, step);
    const std::size_t length = head + align_up(note.n_descsz, step);
    if (length > notes.size()) {
      break;
    }
    if (note.n_type == type && note.n_namesz == name.size() + 1 &&
        std::memcmp(&notes[sizeof note], name.data(), name.size()) == 0) {
      return notes.subspan(head, note.n_descsz);
    }
    notes = notes.subspan(length);
  }
  return {};
}

/// In hexadecimal, in `room`; empty if those notes have none.
inline std::string_view build_id_in(std::span<const std::uint8_t> notes, const Elf64_Phdr& segment,
                                    std::span<char> room) noexcept {
  const auto bytes = find_note(notes, segment, "GNU", NT_GNU_BUILD_ID);
  std::size_t length = 0;
  for (const unsigned byte : bytes.first(bytes.size() <= room.size() / 2 ? bytes.size() : 0)) {
    room[length++] = "0123456789abcdef"[byte / 16];
    room[length++] = "0123456789abcdef"[byte % 16];
  }
  return {room.data(), length};
}

}  // namespace heapsmith::trace
