#pragma once

#include <algorithm>
#include <cstddef>
#include <cstdint>
#include <string_view>

#include "heapsmith/brug/modes/libraries.hpp"
#include "heapsmith/brug/modes/profile.hpp"
#include "heapsmith/brug/modes/size_template.hpp"
#include "heapsmith/brug/modes/tuner.hpp"

namespace heapsmith::brug {

/// The paper's decision maker: turns a mode and a size into an allocator, and loads what that takes.
/// Thread-safe. A function that gives false has changed nothing, and says why in `error`.
class Policy {
 public:
  Libraries libraries;

  [[nodiscard]] const CostTable& table() const noexcept { return tuner_.table; }

  /// Puts the time since auto began in the table, before that is saved.
  void note_run() noexcept { tuner_.table.note_run(tuner_.run_ms()); }

  /// Must succeed before `mode` is used. Auto and the preset template do without an allocator that
  /// cannot be loaded, and then give true with a warning in `error`.
  [[nodiscard]] bool prepare(Mode mode, Message& error) noexcept {
    if (mode == Mode::automatic) {
      load_candidates(error);
      tuner_.start([this](Mode allocator) { return libraries.has(allocator); });
    } else if (mode == Mode::by_template && !template_.is_set()) {
      ParsedTemplate preset;
      static_cast<void>(preset.parse(kPresetTemplate, error));
      for (auto& entry : preset.entries()) {
        entry.allocator = load_or_warn(entry.allocator, error) ? entry.allocator : Mode::plain;
      }
      template_.assign(preset.entries());
    }
    return load(mode, error);
  }

  [[nodiscard]] bool set_template(std::string_view text, Message& error) noexcept {
    ParsedTemplate parsed;
    if (!parsed.parse(text, error)) {
      return false;
    }
    for (const auto& entry : parsed.entries()) {
      if (Message why; !load(entry.allocator, why)) {
        error << "template entry \"" << entry.text << "\": " << why.text();
        return false;
      }
    }
    template_.assign(parsed.entries());
    return true;
  }

  /// A choice whose allocator cannot be loaded here is left as it was.
  [[nodiscard]] bool load_profile(const char* path, Message& error) noexcept {
    CostTable stored;
    if (Message why; !read_profile(path, stored, why)) {
      error << why.text();
      return false;
    }
    tuner_.table.note_run(stored.run_ms());
    stored.for_each([&](std::size_t size_class, Mode allocator, CostTable::Cost cost) {
      tuner_.table.set_cost(size_class, allocator, cost);
      if (Message ignored; stored.choice(size_class) == allocator && load(allocator, ignored)) {
        tuner_.table.choose(size_class, allocator);
      }
    });
    return true;
  }

  /// Calls `serve(allocator)` for a request of `size`, of which `new_bytes` are new to the program.
  template <class Serve>
  [[gnu::always_inline]] void* decide(Mode mode, std::size_t size, std::size_t new_bytes,
                                      Serve serve) noexcept {
    if (mode == Mode::automatic) {
      return tuner_.serve(size, new_bytes, serve);
    }
    return serve(mode == Mode::by_template ? template_.allocator_for(size) : mode);
  }

  /// The allocator for a small request that `skip` has excused from measuring.
  [[nodiscard, gnu::always_inline]] Mode look_up(Mode mode, std::size_t size) const noexcept {
    if (mode == Mode::automatic) {
      return tuner_.table.choice(CostTable::class_of(size));
    }
    return mode == Mode::by_template ? template_.allocator_for(size) : mode;
  }

  /// Whether this thread may serve that many small requests by `look_up`.
  [[nodiscard]] bool skip(Mode mode, int calls) noexcept {
    return mode != Mode::automatic || tuner_.skip(calls);
  }

 private:
  /// An allocator takes up to 10 ms to load, which is then 1% of a run.
  static constexpr std::uint64_t kShortestRunForOutsiderMs = 1000;

  bool load(Mode allocator, Message& error) noexcept {
    const bool loaded = libraries.load(allocator, error);
    if (loaded && is_allocator(allocator) && allocator != Mode::plain) {
      tuner_.admit(allocator);
    }
    return loaded;
  }

  /// `dlopen` is not safe inside `malloc`, so what a run may try is settled here: what is built in, what the
  /// user has named, and for a program that is known to run long, the outsider that has been tried least.
  void load_candidates(Message& warning) noexcept {
    load_or_warn(Mode::anvil, warning);
    load_or_warn(Mode::glibc, warning);
    auto outsiders = kOutsiders;
    std::ranges::sort(outsiders, {}, [this](Mode allocator) { return table().samples_by(allocator); });
    bool due = table().run_ms() >= kShortestRunForOutsiderMs;
    for (const Mode allocator : outsiders) {
      if (Message ignored; Libraries::named_path(allocator) != nullptr ? load_or_warn(allocator, warning)
                                                                       : due && load(allocator, ignored)) {
        due = false;
      }
    }
  }

  bool load_or_warn(Mode allocator, Message& warning) noexcept {
    Message why;
    const bool loaded = load(allocator, why);
    if (!loaded) {
      warning << (warning.text().empty() ? "" : ". ") << "going on without " << name_of(allocator) << " ("
              << why.text() << ")";
    }
    return loaded;
  }

  Tuner<> tuner_;
  SizeTemplate template_;
};

}  // namespace heapsmith::brug
