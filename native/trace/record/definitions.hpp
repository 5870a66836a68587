#pragma once

#include <algorithm>
#include <array>

#include "heapsmith/core/address_map.hpp"
#include "heapsmith/core/immortal.hpp"
#include "heapsmith/new_site.h"
#include "heapsmith/platform/errand.hpp"
#include "heapsmith/trace/stack_numbers.hpp"
#include "kept_file.hpp"
#include "module_facts.hpp"
#include "script_frames.hpp"
#include "shortcuts.hpp"

namespace heapsmith::trace {

/// Numbers the stacks and sites of a trace, and writes each of those, and each module and piece of generated
/// code, to a `Sink` once before its first use. Not thread-safe.
template <class Sink>
class Definitions {
 public:
  constexpr explicit Definitions(Sink& sink) noexcept : sink_(&sink) {}

  /// For each process. With `sampled`, much may happen between two stacks that are alike.
  void name_script_frames(std::uint32_t process, bool sampled) noexcept {
    scripts_.start(process);
    names_scripts_ = true;
    is_sampled_ = sampled;
  }

  [[nodiscard]] const Shortcuts& shortcuts() const noexcept { return shortcuts_; }
  void note_shortcut(Caller caller, const Stack& stack, std::uint32_t number) noexcept {
    shortcuts_.note(caller, stack, number);
  }

  [[gnu::always_inline]] std::uint32_t number_of(const Stack& stack) noexcept {
    if (names_scripts_) [[unlikely]] {
      return number_with_scripts(stack.frames());
    }
    return stack.hash() == last_hash_ || look_up(stack.hash()) ? last_stack_ : define(stack.frames());
  }

  [[gnu::noinline]] std::uint32_t number_of(const heapsmith_new_site& site) noexcept {
    if (const std::uint32_t* known = sites_.find(&site); known != nullptr || !sites_.reserve()) {
      return known != nullptr ? *known : 0;
    }
    const std::array<std::uint64_t, 2> numbers{site.alignment, site.element_size};
    sink_->write(Definition{Note::define_site, numbers, {site.type, site.function}});
    sites_.set(&site, ++site_count_);
    return site_count_;
  }

  /// For a new trace.
  void restart() noexcept {
    forget_addresses();
    site_count_ = 0;
  }

  /// For when code is unloaded, and other code may take its place.
  void forget_addresses() noexcept {
    forget_stacks();
    sites_.clear();
    modules_.clear();
  }

  [[nodiscard]] std::size_t bytes() const noexcept { return stacks_.bytes() + scripts_.bytes(); }

 private:
  using Frames = ScriptFrames::Frames;

  void forget_stacks() noexcept {
    stacks_.clear();
    shortcuts_.forget();
    scripts_.forget_definitions();
    last_hash_ = last_stack_ = 0;
  }

  [[gnu::always_inline]] bool look_up(std::uint64_t hash) noexcept {
    const std::uint32_t* known = stacks_.find(hash);
    if (known != nullptr) {
      last_stack_ = *known;
      last_hash_ = hash;
    }
    return known != nullptr;
  }

  /// A runtime allocates as it compiles, so no code is new between two recorded calls with one stack.
  [[gnu::noinline]] std::uint32_t number_with_scripts(Frames walked) noexcept {
    if (walked.empty()) {
      return 0;
    }
    const std::uint64_t hash = scripts_.with_methods(walked).back().hash;
    if (hash == last_hash_ && !is_sampled_) {
      return last_stack_;
    }
    if (scripts_.has_new_code_in_old_place()) {
      forget_stacks();
    }
    if (look_up(hash)) {
      return last_stack_;
    }
    if (scripts_.prepare_for(walked)) {
      forget_stacks();
    }
    return define(scripts_.with_methods(walked));
  }

  /// Requires a frame.
  [[gnu::noinline]] std::uint32_t define(Frames frames) noexcept {
    last_hash_ = frames.back().hash;
    return last_stack_ =
               stacks_.define(*sink_, frames, [this](std::uint64_t next) { define_code_at(next - 1); });
  }

  void define_code_at(std::uint64_t address) noexcept {
    if (!Modules::find(address, found_)) {
      if (names_scripts_) {
        scripts_.define(address, *sink_);
      }
    } else if (modules_.find(found_.dynamic) == nullptr) {
      Errand::insist([this, address](const signals::Held&) {
        // A definition replaces what it covers, so one that lies in another's gap must come second.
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
    sink_->write(Definition{Note::define_module, numbers, {path, build_id_of(module, room)}});
  }

  Sink* sink_;
  std::uint64_t last_hash_ = 0;
  std::uint32_t last_stack_ = 0;
  std::uint32_t site_count_ = 0;
  bool names_scripts_ = false;
  bool is_sampled_ = false;
  StackNumbers stacks_;
  AddressMap<std::uint32_t> sites_;
  AddressMap<bool> modules_;
  // Too large for the library's file, which has all that does not start as zeroes.
  static constinit inline Shortcuts shortcuts_;
  static constinit inline Immortal<ScriptFrames> storage_;
  static constexpr ScriptFrames& scripts_ = storage_.heap;
  // Room to work in, which the program's stack may not have.
  std::array<char, PATH_MAX> text_{};
  Sighting found_{};
};

}  // namespace heapsmith::trace
