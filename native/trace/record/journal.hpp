#pragma once

#include <sys/stat.h>

#include <algorithm>
#include <array>
#include <climits>

#include "../format/encoder.hpp"
#include "gauge.hpp"
#include "heapsmith/core/address_map.hpp"
#include "heapsmith/new_site.h"
#include "module_facts.hpp"
#include "stack.hpp"
#include "trace_file.hpp"

namespace heapsmith::trace {

/// One process's trace: its events; each stack, module and site once, before its first use; and readings of
/// the clock and RSS. Not thread-safe. All but `open` and `close` require that the file is open.
class Journal {
 public:
  bool open(const char* base, std::uint64_t recording, std::uint64_t sample_bytes) noexcept {
    const ErrnoGuard keep_errno;
    file_.let_go();
    encoder_ = Encoder(file_);
    forget_addresses();
    site_count_ = 0;
    process_ = getpid();
    if (!file_.create(base, recording)) {
      return false;
    }
    const long file = syscall(SYS_openat, AT_FDCWD, "/proc/self/cmdline", O_RDONLY | O_CLOEXEC);
    const long length = syscall(SYS_read, file, text_.data(), text_.size());
    syscall(SYS_close, file);
    encoder_.write(Definition{
        Note::command, {}, {{{text_.data(), static_cast<std::size_t>(std::max(length, 0L))}, {}}}});
    encoder_.write(Definition{Note::setting, std::array{sample_bytes, static_bytes()}, {}});
    gauge_.start();
    write_reading();
    return true;
  }

  [[nodiscard]] const TraceFile& file() const noexcept { return file_; }

  /// A child of `vfork` that calls `exit` is in its parent's memory, and must not end its parent's trace.
  [[nodiscard]] bool is_own() const noexcept { return file_.is_open() && getpid() == process_; }

  /// A reading comes before the event, because RSS follows a block only once the program has filled it.
  [[gnu::always_inline]] void write(Event event, const Stack* stack,
                                    const heapsmith_new_site* site) noexcept {
    if (gauge_.should_look()) [[unlikely]] {
      read_if_due();
    }
    event.stack = stack != nullptr ? number_of(*stack) : 0;
    event.site = site != nullptr ? number_of(*site) : 0;
    encoder_.write(event);
    if (event.size >= kLargeBlock) [[unlikely]] {
      gauge_.look_at_next_call();
    }
  }

  void write(Change change, std::uint64_t address, std::uint64_t length, const Stack* stack) noexcept {
    read_if_due();
    const std::array<std::uint64_t, 4> numbers{static_cast<std::uint64_t>(change), address / kPageSize,
                                               align_up(length, kPageSize) / kPageSize,
                                               stack != nullptr ? number_of(*stack) : 0};
    encoder_.write(Definition{Note::mapping, numbers, {}});
    gauge_.look_at_next_call();
  }

  /// Without what the recorder's own table takes.
  void write_reading() noexcept {
    Gauge::Reading reading = gauge_.read();
    reading[1] -= std::min(reading[1] - std::min(reading[1], reading[2]), stacks_.bytes() / kKiB);
    encoder_.write(Definition{Note::reading, reading, {}});
  }

  void start_clean_up() noexcept { encoder_.write(Definition{Note::clean_up, {}, {}}); }

  void close() noexcept {
    if (is_own()) {
      encoder_.end();
      file_.close();
    }
  }

  /// For when code is unloaded, and other code may take its place.
  void forget_addresses() noexcept {
    stacks_.clear();
    sites_.clear();
    modules_.clear();
    last_hash_ = last_stack_ = 0;
  }

 private:
  /// Filling a block of this size takes about as long as the gap between looks at the clock.
  static constexpr std::uint64_t kLargeBlock = 64 * kKiB;
  /// Linkers write 8 to 32 bytes.
  static constexpr std::size_t kMostBuildIdLength = 128;

  // NOLINTNEXTLINE(performance-no-int-to-ptr)
  static void* as_pointer(std::uint64_t number) noexcept { return reinterpret_cast<void*>(number); }

  [[gnu::noinline]] void read_if_due() noexcept {
    if (gauge_.is_due()) {
      write_reading();
    }
  }

  /// Stacks are told apart by their 63-bit hash alone.
  [[gnu::always_inline]] std::uint32_t number_of(const Stack& stack) noexcept {
    if (stack.hash() != last_hash_) {
      const std::uint32_t* known = stacks_.find(as_pointer(stack.hash()));
      last_stack_ = known != nullptr ? *known : define(stack.frames());
      last_hash_ = stack.hash();
    }
    return last_stack_;
  }

  /// Writes the frames inside the longest stack that the trace has, as branches from that.
  [[gnu::noinline]] std::uint32_t define(std::span<const Stack::Frame> frames) noexcept {
    std::size_t depth = frames.size();
    std::uint32_t parent = 0;
    for (; depth > 0; --depth) {
      if (const std::uint32_t* known = stacks_.find(as_pointer(frames[depth - 1].hash))) {
        parent = *known;
        break;
      }
    }
    while (depth < frames.size()) {
      std::array<std::uint64_t, kMostNumbers> numbers{encoder_.stacks() - parent};
      std::size_t count = 1;
      for (; depth < frames.size() && count < numbers.size() && stacks_.reserve(); ++depth, ++count) {
        define_module_of(frames[depth].address - 1);
        numbers[count] = zigzag(frames[depth].address - (depth > 0 ? frames[depth - 1].address : 0));
        stacks_.set(as_pointer(frames[depth].hash), static_cast<std::uint32_t>(encoder_.stacks() + count));
      }
      if (count == 1) {
        return 0;
      }
      encoder_.write(Definition{Note::define_branch, std::span(numbers).first(count), {}});
      parent = encoder_.stacks();
    }
    return parent;
  }

  /// With the file's build ID, size and time, so that a rebuilt program is not given the old one's addresses.
  void define_module_of(std::uint64_t address) noexcept {
    const ErrnoGuard keep_errno;
    dl_find_object module;  // NOLINT(*-member-init): it is large, and this runs for each new frame
    if (_dl_find_object(as_pointer(address), &module) != 0 ||
        modules_.find(module.dlfo_map_start) != nullptr || !modules_.reserve()) {
      return;
    }
    modules_.set(module.dlfo_map_start, true);
    const char* path = path_of(module, text_);
    struct stat status{};
    syscall(SYS_stat, path, &status);
    const std::array<std::uint64_t, 5> numbers{
        address_of(module.dlfo_map_start), address_of(module.dlfo_map_end), module.dlfo_link_map->l_addr,
        static_cast<std::uint64_t>(status.st_size), static_cast<std::uint64_t>(status.st_mtim.tv_sec)};
    std::array<char, kMostBuildIdLength> room{};
    encoder_.write(Definition{Note::define_module, numbers, {path, build_id_of(module, room)}});
  }

  [[gnu::noinline]] std::uint32_t number_of(const heapsmith_new_site& site) noexcept {
    if (const std::uint32_t* known = sites_.find(&site); known != nullptr || !sites_.reserve()) {
      return known != nullptr ? *known : 0;
    }
    const std::array<std::uint64_t, 2> numbers{site.alignment, site.element_size};
    encoder_.write(Definition{Note::define_site, numbers, {site.type, site.function}});
    sites_.set(&site, ++site_count_);
    return site_count_;
  }

  TraceFile file_;
  Encoder<TraceFile> encoder_{file_};
  Gauge gauge_;
  AddressMap<std::uint32_t> stacks_;
  AddressMap<std::uint32_t> sites_;
  AddressMap<bool> modules_;
  std::uint64_t last_hash_ = 0;
  std::uint32_t last_stack_ = 0;
  pid_t process_ = 0;
  std::uint32_t site_count_ = 0;
  std::array<char, PATH_MAX> text_{};
};

}  // namespace heapsmith::trace
