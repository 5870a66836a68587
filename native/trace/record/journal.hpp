#pragma once

#include <algorithm>
#include <array>
#include <string_view>

#include "gauge.hpp"
#include "heapsmith/core/address_map.hpp"
#include "heapsmith/new_site.h"
#include "heapsmith/platform/errand.hpp"
#include "heapsmith/trace/encoder.hpp"
#include "heapsmith/trace/stack_numbers.hpp"
#include "module_facts.hpp"
#include "settings.hpp"
#include "trace_file.hpp"

namespace heapsmith::trace {

/// One process's trace: its events; each stack, module and site once, before its first use; and readings of
/// the clock and RSS. Not thread-safe. All that write require that the file is open.
class Journal {
 public:
  /// Names this process's trace and those of its children, wherever they later change directory to. False,
  /// with a warning, if the name is too long.
  bool configure(const RecorderSettings& settings) noexcept {
    Warnings::start();
    const long folder =
        settings.file.starts_with('/') ? 0 : system_call(SYS_getcwd, base_.data(), base_.size());
    const std::size_t start = folder > 0 && base_[0] == '/' ? static_cast<std::size_t>(folder) : 0;
    if (start + settings.file.size() + TraceFile::kSuffixRoom > base_.size()) {
      Warnings::give(Trouble::not_created, settings.file, -ENAMETOOLONG);
      return false;
    }
    if (start > 0) {
      base_[start - 1] = '/';
    }
    *std::ranges::copy(settings.file, &base_[start]).out = '\0';
    recording_ = settings.recording;
    sample_bytes_ = settings.sample_bytes;
    return true;
  }

  [[nodiscard]] bool is_first() const noexcept { return FileIdentity::at(base_.data()).size < 0; }

  /// Requires `configure`. With `direct`, there is no tail file.
  void open(bool direct) noexcept {
    Errand::insist([=, this](const signals::Held& held) {
      file_.let_go();
      encoder_ = Encoder(file_);
      forget_addresses();
      site_count_ = 0;
      if (file_.create(base_.data(), recording_, direct, held)) {
        write_command();
        write_settings();
        gauge_.start();
        write_reading();
      }
    });
  }

  [[nodiscard]] TraceFile& file() noexcept { return file_; }

  /// A reading comes before the event, because RSS follows a block only once the program has filled it.
  [[gnu::always_inline]] void write(Event event, const Stack* stack,
                                    const heapsmith_new_site* site) noexcept {
    if (gauge_.should_look() || gauge_.was_watching(as_pointer(event.address))) [[unlikely]] {
      read_if_due();
    }
    event.stack = stack != nullptr ? number_of(*stack) : 0;
    event.site = site != nullptr ? number_of(*site) : 0;
    encoder_.write(event);
    if (event.size >= kLargeBlock) [[unlikely]] {
      gauge_.watch(as_pointer(event.kind == Kind::realloc ? event.other : event.address));
    }
    // A sample stands for many bytes, and the next may be long in coming.
    if (event.size >= kLargeBlock || sample_bytes_ != 0) [[unlikely]] {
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

  /// Without what the recorder's own table takes. The trace is brought up to date then, so that a copy of it
  /// lacks little, and a cut is soon noticed.
  void write_reading() noexcept {
    Gauge::Reading reading = gauge_.read();
    reading[1] -= std::min(reading[1] - std::min(reading[1], reading[2]), stacks_.bytes() / kKiB);
    encoder_.write(Definition{Note::reading, reading, {}});
    file_.flush();
  }

  void start_clean_up() noexcept { encoder_.write(Definition{Note::clean_up, {}, {}}); }

  void close() noexcept {
    if (file_.is_own()) {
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

  // NOLINTNEXTLINE(performance-no-int-to-ptr)
  static void* as_pointer(std::uint64_t number) noexcept { return reinterpret_cast<void*>(number); }

  void write_command() noexcept {
    const long file = system_call(SYS_openat, AT_FDCWD, "/proc/self/cmdline", O_RDONLY | O_CLOEXEC);
    const long length = system_call(SYS_read, file, text_.data(), text_.size());
    system_call(SYS_close, file);
    encoder_.write(Definition{
        Note::command, {}, {{{text_.data(), static_cast<std::size_t>(std::max(length, 0L))}, {}}}});
  }

  void write_settings() noexcept {
    std::string_view ahead;
    const Bypass bypass = find_bypass(ahead);
    if (bypass != Bypass::none) {
      Warnings::give(bypass == Bypass::library ? Trouble::library_ahead : Trouble::own_malloc, ahead);
    }
    const std::array<std::uint64_t, 3> numbers{sample_bytes_, static_bytes(),
                                               static_cast<std::uint64_t>(bypass)};
    encoder_.write(Definition{Note::setting, numbers, {ahead, {}}});
  }

  Bypass find_bypass(std::string_view& path) noexcept {
    Sighting found;  // NOLINT(*-member-init): it is filled in
    const void* other = find_ahead("malloc");
    if (other == nullptr || !Modules::find(address_of(other), found)) {
      return Bypass::none;
    }
    path = path_of(Module(found), text_);
    return *found.name == '\0' ? Bypass::program : Bypass::library;
  }

  [[gnu::noinline]] void read_if_due() noexcept {
    if (gauge_.is_due()) {
      write_reading();
    }
  }

  [[gnu::always_inline]] std::uint32_t number_of(const Stack& stack) noexcept {
    if (stack.hash() != last_hash_) {
      const std::uint32_t* known = stacks_.find(stack.hash());
      const auto before = [this](std::uint64_t address) { define_module_of(address - 1); };
      last_stack_ = known != nullptr ? *known : stacks_.define(encoder_, stack.frames(), before);
      last_hash_ = stack.hash();
    }
    return last_stack_;
  }

  void define_module_of(std::uint64_t address) noexcept {
    if (Modules::find(address, found_) && modules_.find(found_.dynamic) == nullptr) {
      Errand::insist([this, address](const signals::Held&) {
        // A definition replaces those that it covers, so one that lies in another's gap must come second.
        define_once(Modules::host_of(found_));
        define_once(address);
      });
    }
  }

  void define_once(std::uint64_t address) noexcept {
    if (address != 0 && Modules::find(address, found_) && modules_.find(found_.dynamic) == nullptr &&
        modules_.reserve()) {
      modules_.set(found_.dynamic, true);
      define_module();
    }
  }

  /// With the file's build ID, size and time, so that a rebuilt program is not given the old one's addresses.
  void define_module() noexcept {
    const Module module(found_);
    const char* path = path_of(module, text_);
    const FileIdentity file = FileIdentity::at(path);
    std::array<char, kMostBuildIdLength> room{};
    const std::array<std::uint64_t, 5> numbers{module.start, module.end, module.bias,
                                               static_cast<std::uint64_t>(std::max(file.size, 0L)),
                                               static_cast<std::uint64_t>(file.modified)};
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
  StackNumbers stacks_;
  AddressMap<std::uint32_t> sites_;
  AddressMap<bool> modules_;
  std::uint64_t last_hash_ = 0;
  std::uint32_t last_stack_ = 0;
  std::uint32_t site_count_ = 0;
  std::uint64_t recording_ = 0;
  std::uint64_t sample_bytes_ = 0;
  Path base_{};
  // Room to work in, which the program's stack may not have.
  Path text_{};
  Sighting found_{};
};

}  // namespace heapsmith::trace
