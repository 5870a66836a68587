#pragma once

#include <elf.h>

#include <algorithm>
#include <array>
#include <climits>
#include <cstddef>
#include <cstdint>
#include <cstring>
#include <span>
#include <string_view>

#include "heapsmith/inspect/process.hpp"
#include "heapsmith/inspect/record.hpp"
#include "heapsmith/trace/build_id.hpp"
#include "heapsmith/trace/mappings.hpp"

namespace heapsmith::inspect {

/// The program or a library, from its headers in the process's memory. Its file may be out of reach or gone.
struct Module {
  std::uint64_t start;
  std::uint64_t end;
  std::uint64_t bias;
  std::string_view path;  ///< as the process would open it
  std::string_view build_id;
  std::uint64_t record;  ///< the address of Anvil's, or 0
};

class Modules {
 public:
  explicit Modules(const Process& process) noexcept : process_(process) {}

  /// Only files with code are looked at, since touching any other might start a read from its disk. False if
  /// the process's mappings cannot be listed.
  template <class Visit>
  bool for_each(Visit visit) noexcept {
    std::uint64_t file = 0;
    std::uint64_t head = 0;
    const auto on_line = [&](std::string_view line) {
      const trace::Mapping mapping = trace::take_mapping(line);
      if (mapping.file != 0 && mapping.file != file) {
        file = mapping.file;
        head = mapping.offset == 0 ? mapping.start : 0;
      }
      if (mapping.file != 0 && mapping.is_code && head != 0) {
        line.remove_suffix(line.ends_with(kDeleted) ? kDeleted.size() : 0);
        if (const Module module = read(std::exchange(head, 0), line); module.end != 0) {
          visit(module);
        }
      }
    };
    return read_lines(line_, process_.path_of("maps").c_str(), on_line) == Reading::whole;
  }

 private:
  static constexpr std::string_view kDeleted = " (deleted)";

  Module read(std::uint64_t start, std::string_view path) noexcept {
    Module module{start, 0, 0, path, {}, 0};
    const auto header = process_.at<Elf64_Ehdr>(start);
    const auto segments = std::span(segments_).first(std::min<std::size_t>(header.e_phnum, segments_.size()));
    if (std::memcmp(header.e_ident, ELFMAG, SELFMAG) != 0 || header.e_ident[EI_CLASS] != ELFCLASS64 ||
        !process_.read(start + header.e_phoff, segments.data(), segments.size_bytes())) {
      return module;
    }
    for (const Elf64_Phdr& segment : segments) {
      if (segment.p_type == PT_LOAD) {
        module.bias = module.end == 0 ? start - align_down(segment.p_vaddr, page_size()) : module.bias;
        module.end = module.bias + segment.p_vaddr + segment.p_memsz;
      }
    }
    for (const Elf64_Phdr& segment : segments) {
      if (segment.p_type == PT_NOTE) {
        read_notes(segment, module);
      }
    }
    return module;
  }

  void read_notes(const Elf64_Phdr& segment, Module& module) noexcept {
    const auto notes = std::span(notes_).first(std::min<std::size_t>(segment.p_memsz, notes_.size()));
    const std::uint64_t start = module.bias + segment.p_vaddr;
    process_.read(start, notes.data(), notes.size());
    module.build_id = module.build_id.empty() ? trace::build_id_in(notes, segment, id_) : module.build_id;
    std::int32_t distance = 0;
    if (const auto note = trace::find_note(notes, segment, "heapsmith", kNoteType);
        note.size() == sizeof distance) {
      std::memcpy(&distance, note.data(), sizeof distance);
      module.record = start + static_cast<std::uint64_t>(note.data() - notes.data() + distance);
    }
  }

  const Process& process_;
  std::array<char, PATH_MAX + 128> line_{};
  std::array<Elf64_Phdr, 64> segments_{};
  std::array<std::uint8_t, 4 * kKiB> notes_{};
  std::array<char, trace::kMostBuildIdLength> id_{};
};

}  // namespace heapsmith::inspect
