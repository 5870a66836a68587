#pragma once

#include <array>
#include <cstdint>
#include <span>

#include "heapsmith/core/address_map.hpp"
#include "heapsmith/platform/errand.hpp"
#include "heapsmith/trace/modules.hpp"
#include "heapsmith/trace/perf_map.hpp"
#include "heapsmith/trace/stack.hpp"
#include "java_methods.hpp"
#include "kept_file.hpp"

namespace heapsmith::trace {

/// Names the frames that are in generated code, as they are met. Not thread-safe.
class ScriptFrames {
 public:
  using Frames = std::span<const Stack::Frame>;

  /// For each process. A forked one has its parent's code, and goes on with a map of its own.
  void start(std::uint32_t process) noexcept {
    started_at_ = started_at_ != 0 ? started_at_ : host::seconds_since_1970();
    if (process_ != 0) {
      read_map();
    }
    file_.close();
    map_.rewind();
    process_ = process;
  }

  /// For a stack that may be a known one. True if code has been replaced, and stacks must be defined anew.
  [[nodiscard]] bool has_new_code_in_old_place() noexcept {
    // The descriptor may have become the program's own, so a byte only shows that a closer look is due.
    return map_.may_replace() && map_.has_more(file_.number()) && read_map();
  }

  /// The same for a new stack.
  [[nodiscard]] bool prepare_for(Frames frames) noexcept {
    Sighting module;  // NOLINT(*-member-init): it is filled in
    bool generated = false;
    std::uint64_t jvm = 0;
    for (const Stack::Frame& frame : frames) {
      if (!Modules::find(frame.address - 1, module)) {
        generated = generated || frame.address != kCutFrame;
      } else if (!has_met_jvm_ && module.start != last_start_ && is_jvm(module)) {
        jvm = module.start;
      }
    }
    if (generated && jvm != 0) {
      has_met_jvm_ = true;
      Errand::insist([&](const signals::Held&) { java_.learn(object_at(jvm)); });
    }
    return generated && !java_.are_known() && read_map();
  }

  /// Where there is a JVM, each of its frames becomes its method, whether that is compiled or not. They last
  /// until the next call.
  [[nodiscard]] Frames with_methods(Frames frames) noexcept {
    if (!java_.are_known()) {
      return frames;
    }
    std::uint64_t hash = 0;
    for (std::size_t depth = 0; depth < frames.size(); ++depth) {
      const bool has_top = depth > 0 && frames[depth - 1].address != kCutFrame;
      const std::uint64_t method =
          java_.method_at(frames[depth].address, has_top ? frames[depth - 1].top : 0);
      if (method != 0 && methods_.find(as_key(method)) == nullptr && methods_.reserve()) {
        methods_.set(as_key(method), false);
      }
      frames_[depth].address = method != 0 ? method + 1 : frames[depth].address;
      frames_[depth].hash = hash = Stack::hash_within(hash, frames_[depth].address);
    }
    return std::span(frames_).first(frames.size());
  }

  /// Writes the name of the code at `address`, if it has one that the trace lacks.
  template <class Sink>
  void define(std::uint64_t address, Sink& sink) noexcept {
    if (bool* defined = methods_.find(as_key(address)); defined == nullptr) {
      map_.define(address, sink);
    } else if (!std::exchange(*defined, true)) {
      java_.define(address, sink);
    }
  }

  void forget_definitions() noexcept {
    map_.forget_definitions();
    methods_.clear();
  }

  [[nodiscard]] std::size_t bytes() const noexcept { return map_.bytes(); }

 private:
  static LoadedObject object_at(std::uint64_t start) noexcept {
    return LoadedObject(*static_cast<const Elf64_Ehdr*>(as_key(start)));
  }

  [[gnu::noinline]] bool is_jvm(const Sighting& module) noexcept {
    const bool found = *module.name != '\0' && !segments_at(module.start).empty() &&
                       object_at(module.start).defines("gHotSpotVMStructs");
    last_start_ = found ? 0 : module.start;
    return found;
  }

  [[gnu::noinline]] bool read_map() noexcept {
    if (!file_.is_open()) {
      file_.keep(system_call(SYS_openat, AT_FDCWD, PerfMap::path_of(process_).text(), PerfMap::kOpenFlags));
      // An earlier process may have had this number.
      if (static_cast<std::uint64_t>(file_.identity().modified) + 1 < started_at_) {
        file_.close();
      }
    }
    return file_.number() >= 0 && map_.read(file_.number());
  }

  PerfMap map_;
  KeptFile file_;
  std::uint32_t process_ = 0;
  std::uint64_t started_at_ = 0;
  JavaMethods java_;
  bool has_met_jvm_ = false;
  std::uint64_t last_start_ = 0;  ///< of a module that is no JVM
  AddressMap<bool> methods_;      ///< whether each is defined
  std::array<Stack::Frame, Stack::kMostFrames + 1> frames_{};
};

}  // namespace heapsmith::trace
