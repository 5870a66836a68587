#pragma once

#include <algorithm>
#include <array>
#include <cstdint>
#include <string_view>

#include "../format/tail.hpp"
#include "heapsmith/trace/stack.hpp"
#include "module_facts.hpp"
#include "settings.hpp"
#include "warnings.hpp"

namespace heapsmith::trace {

/// The notes that say what a trace is of. Not thread-safe.
class Identity {
 public:
  /// The trace that a forked process was writing until then.
  struct Parent {
    std::uint64_t process;
    std::uint64_t started_at;
    std::uint64_t events;
  };

  void set_parent(const Parent& parent) noexcept { parent_ = parent; }
  [[nodiscard]] bool is_forked() const noexcept { return parent_.process != 0; }

  /// A trace starts with these. It needs the stack of an `Errand`.
  template <class Sink>
  void write(const RecorderSettings& settings, std::uint64_t started_at, Sink& sink) noexcept {
    command_hash_ = 0;
    write_command(sink);
    std::string_view ahead;
    const Bypass bypass = find_bypass(ahead);
    if (bypass != Bypass::none) {
      Warnings::give(bypass == Bypass::library ? Trouble::library_ahead : Trouble::own_malloc, ahead);
    }
    const std::array<std::uint64_t, 3> numbers{settings.sample_bytes, static_bytes(),
                                               static_cast<std::uint64_t>(bypass)};
    sink.write(Definition{Note::setting, numbers, {ahead, {}}});
    const std::array<std::uint64_t, 6> start{
        number_of(Fact::start), started_at,         settings.script_frames ? 1U : 0U,
        parent_.process,        parent_.started_at, parent_.events};
    sink.write(Definition{Note::fact, start, {}});
  }

  /// If it is new. A server's workers change theirs, to say what they are for.
  template <class Sink>
  [[gnu::noinline]] void write_command(Sink& sink) noexcept {
    const long file = system_call(SYS_openat, AT_FDCWD, "/proc/self/cmdline", O_RDONLY | O_CLOEXEC);
    const long length = system_call(SYS_read, file, text_.data(), text_.size());
    system_call(SYS_close, file);
    const std::string_view command(text_.data(), static_cast<std::size_t>(std::max(length, 0L)));
    std::uint64_t hash = 1;
    for (const char letter : command) {
      hash = Stack::hash_within(hash, static_cast<unsigned char>(letter));
    }
    if (hash != command_hash_ && (command_hash_ == 0 || !command.empty())) {
      command_hash_ = hash;
      sink.write(Definition{Note::command, {}, {command, {}}});
    }
  }

 private:
  Bypass find_bypass(std::string_view& path) noexcept {
    Sighting found;  // NOLINT(*-member-init): it is filled in
    const void* other = find_ahead("malloc");
    if (other == nullptr || !Modules::find(address_of(other), found)) {
      return Bypass::none;
    }
    path = path_of(Module(found), text_);
    return *found.name == '\0' ? Bypass::program : Bypass::library;
  }

  Parent parent_{};
  std::uint64_t command_hash_ = 0;
  Path text_{};  ///< the program's stack may not have room for it
};

}  // namespace heapsmith::trace
