#pragma once

// glibc's reports on its heap, with this library's memory added to that of the allocator behind it, where
// that has such reports.

#include <algorithm>
#include <array>
#include <bit>
#include <cerrno>
#include <cstdio>
#include <cstdlib>
#include <string_view>

#include "heapsmith/core/usage.hpp"
#include "heapsmith/platform/text.hpp"
#include "heapsmith/preload/symbols.hpp"

namespace heapsmith::preload {

class [[gnu::visibility("hidden")]] Reports {
 public:
  using Wide = libc::HeapInfo<std::size_t>;
  using Narrow = libc::HeapInfo<int>;

  static Wide wide(const Usage& usage) noexcept {
    auto* behind = wide_.get();
    return with(behind != nullptr ? behind() : widened(narrow({})), usage);
  }

  static Narrow narrow(const Usage& usage) noexcept {
    auto* behind = narrow_.get();
    return with(behind != nullptr ? behind() : Narrow{}, usage);
  }

  /// `malloc_stats`. As in glibc's, the last figures are those of the whole process.
  static void print(const Usage& usage) noexcept {
    const Wide all = wide(usage);
    if (auto* behind = stats_.get()) {
      behind();
    }
    if (!is_unused(usage)) {
      const Name name = own_name();
      std::fprintf(stderr,
                   "%s:\nlive bytes       = %10zu\nkept bytes       = %10zu\nreturned bytes   = %10zu\n"
                   "Total (incl. %s):\nsystem bytes     = %10zu\nin use bytes     = %10zu\n",
                   name.data(), usage.live, usage.kept, usage.returned, name.data(), all.arena + all.hblkhd,
                   all.uordblks + all.hblkhd);
    }
  }

  /// `malloc_info`: the document of the allocator behind, with one more heap.
  static int describe(const Usage& usage, int options, std::FILE* stream) noexcept {
    if (options != 0) {
      return errno = EINVAL;  // glibc returns the number, and its manual promises `errno`
    }
    auto* const describe_behind = info_.get();
    if (is_unused(usage) && describe_behind != nullptr) {
      return describe_behind(0, stream);
    }
    char* behind = nullptr;
    std::size_t length = 0;
    if (std::FILE* memory = describe_behind != nullptr ? open_memstream(&behind, &length) : nullptr) {
      describe_behind(0, memory);
      std::fclose(memory);
    }
    // Memory may have run out, which is just when a program wants this.
    const std::string_view document(behind, behind != nullptr ? length : 0);
    merge(document.ends_with(kEnd) ? document : kEmptyDocument, usage, stream);
    global (&::free)(behind);
    return 0;
  }

 private:
  using Name = std::array<char, 64>;

  static constexpr std::string_view kEnd = "</malloc>\n";
  static constexpr std::string_view kEmptyDocument = "<malloc version=\"1\">\n</malloc>\n";

  /// So it is with the recorder, which holds no blocks.
  static bool is_unused(const Usage& usage) noexcept { return usage.live + usage.kept + usage.returned == 0; }

  /// Its soname, without what XML would have to escape.
  static Name own_name() noexcept {
    Name name{"heapsmith"};
    FirstObjects::any([&](const LoadedObject& object) {
      const bool own = is_this_library(object);
      if (const std::string_view soname = own ? object.soname() : "";
          !soname.empty() && soname.size() < name.size() &&
          soname.find_first_of("<>&\"") == std::string_view::npos) {
        *std::ranges::copy(soname, name.begin()).out = '\0';
      }
      return own;
    });
    return name;
  }

  static Wide widened(const Narrow& info) noexcept {
    std::array<std::size_t, sizeof(Narrow) / sizeof(int)> fields{};
    std::ranges::copy(std::bit_cast<std::array<unsigned, fields.size()>>(info), fields.begin());
    return std::bit_cast<Wide>(fields);
  }

  /// The fields of the older form wrap around, as glibc's do.
  template <class Info>
  static Info with(Info info, const Usage& usage) noexcept {
    const auto add = []<class Field>(Field& field, std::size_t bytes) {
      field = static_cast<Field>(static_cast<std::size_t>(field) + bytes);
    };
    add(info.arena, usage.live + usage.kept);
    add(info.uordblks, usage.live);
    add(info.fordblks, usage.kept);
    add(info.keepcost, usage.kept);
    return info;
  }

  /// glibc writes one element a line: the heaps, and then their totals.
  static void merge(std::string_view document, const Usage& usage, std::FILE* stream) noexcept {
    std::size_t heaps = 0;
    bool inside = false;
    bool added = false;
    while (!document.empty()) {
      const std::string_view line = text::take_until(document, '\n');
      heaps += line.starts_with("<heap ") ? 1 : 0;
      inside = inside || line.starts_with("<heap ");
      if (!inside && !added && (line.starts_with("<total ") || document.empty())) {
        write_heap(heaps, usage, stream);
        added = true;
      }
      write_line(line, inside ? 0 : share_of(line, usage), stream);
      inside = inside && line != "</heap>";
    }
  }

  static std::size_t share_of(std::string_view total, const Usage& usage) noexcept {
    if (total.starts_with("<system ") || total.starts_with("<aspace ")) {
      return usage.live + usage.kept;
    }
    return total.starts_with("<total type=\"rest\"") ? usage.kept : 0;
  }

  /// With `more` added to its size.
  static void write_line(std::string_view line, std::size_t more, std::FILE* stream) noexcept {
    constexpr std::string_view kSize = " size=\"";
    if (const std::size_t at = line.find(kSize); more > 0 && at != std::string_view::npos) {
      const std::string_view head(line.begin(), line.begin() + at + kSize.size());
      line.remove_prefix(head.size());
      std::fwrite(head.data(), 1, head.size(), stream);
      std::fprintf(stream, "%zu", text::take_number(line).value_or(0) + more);
    }
    std::fwrite(line.data(), 1, line.size(), stream);
    std::fputc('\n', stream);
  }

  /// It has every element of one of glibc's, for the programs that read those.
  static void write_heap(std::size_t number, const Usage& usage, std::FILE* stream) noexcept {
    const std::size_t held = usage.live + usage.kept;
    std::fprintf(stream,
                 "<heap nr=\"%zu\" library=\"%s\">\n<sizes>\n</sizes>\n"
                 "<total type=\"fast\" count=\"0\" size=\"0\"/>\n"
                 "<total type=\"rest\" count=\"0\" size=\"%zu\"/>\n"
                 "<system type=\"current\" size=\"%zu\"/>\n<system type=\"max\" size=\"%zu\"/>\n"
                 "<aspace type=\"total\" size=\"%zu\"/>\n<aspace type=\"mprotect\" size=\"%zu\"/>\n"
                 "<usage live=\"%zu\" kept=\"%zu\" returned=\"%zu\"/>\n</heap>\n",
                 number, own_name().data(), usage.kept, held, held, held, held, usage.live, usage.kept,
                 usage.returned);
  }

  static constinit inline Wrapped<Wide()> wide_{"mallinfo2"};
  static constinit inline Wrapped<Narrow()> narrow_{"mallinfo"};
  static constinit inline Wrapped<void()> stats_{"malloc_stats"};
  static constinit inline Wrapped<int(int, std::FILE*)> info_{"malloc_info"};
};

}  // namespace heapsmith::preload
