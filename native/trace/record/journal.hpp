#pragma once

#include <algorithm>
#include <array>
#include <bit>

#include "definitions.hpp"
#include "gauge.hpp"
#include "heapsmith/platform/errand.hpp"
#include "heapsmith/trace/encoder.hpp"
#include "identity.hpp"
#include "ledger.hpp"
#include "residency.hpp"
#include "settings.hpp"
#include "trace_file.hpp"

namespace heapsmith::trace {

/// One process's trace: its events, with readings of the clock and of memory between them. One that meets its
/// bound starts over from what is live. Not thread-safe. All that write require that the file is open.
class Journal {
 public:
  /// Names this process's trace and those of its children, wherever they later change directory to. False,
  /// with a warning, if the name is too long.
  bool configure(const RecorderSettings& settings) noexcept {
    Warnings::start();
    const long folder =
        settings.file.starts_with('/') ? 0 : system_call(SYS_getcwd, base_.data(), base_.size());
    const std::size_t start = folder > 0 && base_[0] == '/' ? static_cast<std::size_t>(folder) : 0;
    if (start + settings.file.size() + kSuffixRoom > base_.size()) {
      Warnings::give(Trouble::not_created, settings.file, -ENAMETOOLONG);
      return false;
    }
    if (start > 0) {
      base_[start - 1] = '/';
    }
    *std::ranges::copy(settings.file, &base_[start]).out = '\0';
    settings_ = settings;
    return true;
  }

  [[nodiscard]] bool is_first() const noexcept { return FileIdentity::at(base_.data()).size < 0; }
  [[nodiscard]] bool is_bounded() const noexcept { return settings_.most_bytes != 0; }

  /// Requires `configure`. With `direct`, there is no tail file.
  void open(bool direct) noexcept {
    Errand::insist([=, this](const signals::Held& held) {
      identity_.set_parent({file_.process(), gauge_.started_at(), events_});
      file_.let_go();
      is_plain_ = false;
      ledger_.start_afresh();
      large_.clear();
      mappings_.clear();
      start_over_at_ = usual_end();
      dropped_us_ = 0;
      if (file_.create(base_.data(), settings_.recording, direct, held)) {
        begin();
        if (settings_.script_frames) {
          definitions_.name_script_frames(file_.process(), settings_.sample_bytes != 0);
        }
        take_reading();
      }
    });
  }

  [[nodiscard]] TraceFile& file() noexcept { return file_; }
  [[nodiscard]] Definitions<Journal>& definitions() noexcept { return definitions_; }

  /// For an allocation or a free of the last event's thread, with no site. False, with nothing done, unless
  /// it needs no more than its record. The file need not be open.
  [[gnu::always_inline]] bool write_plainly(const Event& event) noexcept {
    const bool is_small =
        frees(event.kind) ? !large_.may_have(as_key(event.address)) : event.size < LargeBlocks::kLeast;
    std::uint8_t* room = is_plain_ && is_small ? file_.plain_room() : nullptr;
    if (room == nullptr || !gauge_.lets_pass()) [[unlikely]] {
      return false;
    }
    ++events_;
    file_.commit(encoder_.encode(room, event));
    return true;
  }

  /// A reading comes before the event, because RSS follows a block only once the program has filled it. A few
  /// frees of large blocks change the picture, so it matters on which side of a pause they fall.
  [[gnu::always_inline]] void write(Event event, const Stack* stack, const heapsmith_new_site* site,
                                    Caller caller) noexcept {
    const bool ends_large = !allocates(event.kind) && large_.may_have(as_key(event.address));
    if (gauge_.should_look() || ends_large) [[unlikely]] {
      read_if_due();
    }
    event.stack = stack != nullptr ? definitions_.number_of(*stack) : 0;
    event.site = site != nullptr ? definitions_.number_of(*site) : 0;
    ++events_;
    if (ends_large || event.size >= LargeBlocks::kLeast || !is_plain_) [[unlikely]] {
      write_with_care(event);
      return;
    }
    encoder_.write(event);
    if (caller.address != 0 && stack != nullptr && libc::has_one_thread()) {
      definitions_.note_shortcut(caller, *stack, event.stack);
    }
  }

  void write(Change change, std::uint64_t address, std::uint64_t length, const Stack* stack) noexcept {
    read_if_due();
    const std::array<std::uint64_t, 4> numbers{static_cast<std::uint64_t>(change), address / kPageSize,
                                               align_up(length, kPageSize) / kPageSize,
                                               stack != nullptr ? definitions_.number_of(*stack) : 0};
    const Definition note{Note::mapping, numbers, {}};
    mappings_.apply(note, [](std::uint32_t, std::uint64_t, bool) {});
    write(note);
    gauge_.look_at_next_call();
    keep_bound();
  }

  /// These two make it a sink for its definitions.
  [[gnu::noinline]] void write(const Definition& definition) noexcept {
    if (is_bounded()) {
      ledger_.note(definition);
    }
    encoder_.write(definition);
  }

  [[nodiscard]] std::uint32_t stacks() const noexcept { return encoder_.stacks(); }

  /// For when the trace may end.
  void write_last_reading() noexcept {
    if (identity_.is_forked()) {
      identity_.write_command(*this);
    }
    take_reading();
  }

  void start_clean_up() noexcept {
    is_cleaning_up_ = true;
    write(Definition{Note::clean_up, {}, {}});
  }

  void close() noexcept {
    if (file_.is_own()) {
      encoder_.end();
      file_.close();
    }
  }

 private:
  /// Of the bound, and at most this much, is left for the notes of one call and for those at the end.
  static constexpr std::uint64_t kHeadroomShare = 4;
  static constexpr std::uint64_t kMostHeadroom = 128 * kKiB;
  /// In microseconds. A flush takes seven system calls, and a reading two.
  static constexpr std::uint64_t kFlushGap = 16000;

  [[nodiscard]] std::uint64_t usual_end() const noexcept {
    return settings_.most_bytes - std::min(settings_.most_bytes / kHeadroomShare, kMostHeadroom);
  }

  void begin() noexcept {
    encoder_ = Encoder(file_);
    definitions_.restart();
    gauge_.start();
    residency_.start();
    events_ = readings_ = flush_at_ = 0;
    identity_.write(settings_, gauge_.started_at(), *this);
  }

  [[gnu::noinline]] void write_with_care(Event event) noexcept {
    if (!allocates(event.kind)) {
      large_.remove(as_key(event.address));
    }
    if (event.size >= LargeBlocks::kLeast) {
      large_.add(as_key(event.kind == Kind::realloc ? event.other : event.address),
                 {event.size, event.stack});
    }
    // A sample stands for many bytes, and the next may be long in coming.
    if (event.size >= LargeBlocks::kLeast || settings_.sample_bytes != 0) {
      gauge_.look_at_next_call();
    }
    if (is_bounded()) {
      ledger_.note(event);
    }
    encoder_.write(event);
    is_plain_ = !is_bounded() && settings_.sample_bytes == 0 && !settings_.script_frames;
    keep_bound();
  }

  [[gnu::noinline]] void read_if_due() noexcept {
    if (gauge_.is_due()) {
      if (identity_.is_forked() && std::has_single_bit(++readings_)) {
        identity_.write_command(*this);
      }
      take_reading();
    }
  }

  /// Without what the recorder's own tables take. After some, the trace is brought up to date, so that a copy
  /// of it lacks little, and a cut is soon noticed.
  [[gnu::noinline]] void take_reading() noexcept {
    Gauge::Reading reading = gauge_.read();
    auto& [now, resident_kib, of_files] = reading;
    resident_kib -= std::min(resident_kib - std::min(resident_kib, of_files),
                             (definitions_.bytes() + ledger_.bytes()) / kKiB);
    write(Definition{Note::reading, reading, {}});
    const std::uint64_t rss = resident_kib * kKiB;
    if (stacks() > 0 && residency_.is_due(large_.bytes() + mappings_.open_bytes(), rss, now)) {
      Errand::insist([this](const signals::Held&) {
        residency_.look(large_, mappings_, settings_.sample_bytes, *this);
      });
      residency_.note_look(rss, now, gauge_.since_start());
    }
    if (now >= flush_at_) {
      flush_at_ = now + kFlushGap;
      file_.flush();
    }
  }

  /// The child of a `vfork` is in its parent's memory, and has descriptors of its own.
  void keep_bound() noexcept {
    if (is_bounded() && file_.is_open() && file_.size() > start_over_at_ && file_.is_own()) [[unlikely]] {
      Errand::insist([this](const signals::Held& held) { start_over(held); });
    }
  }

  /// Where too little is left beside the live blocks, the bound gives way; as it does while no descriptor is
  /// free.
  void start_over(const signals::Held& held) noexcept {
    const long next = file_.open_successor();
    if (next == -EMFILE || next == -ENFILE) {
      start_over_at_ = file_.size() + kPageSize;
      return;
    }
    dropped_us_ += gauge_.since_start();
    file_.start_over(next, held, [this] {
      begin();
      write(Definition{Note::fact, std::array{number_of(Fact::restart), dropped_us_}, {}});
      events_ = ledger_.carry_over(encoder_, mappings_, [this](auto renumbered) {
        large_.for_each([&](void*, LargeBlocks::Block& block) { block.stack = renumbered(block.stack); });
      });
      take_reading();
      if (is_cleaning_up_) {
        start_clean_up();
      }
      return !ledger_.has_failed();
    });
    const std::uint64_t live = file_.is_open() ? file_.size() : 0;
    const bool fits = live + (live / kHeadroomShare) <= usual_end();
    start_over_at_ = fits ? usual_end() : 2 * live;
    if (!fits) {
      Warnings::give(Trouble::too_much_live, file_.path());
    }
  }

  bool is_plain_ = false;  ///< an event needs only its record, and the thread of the last one is known
  std::uint64_t events_ = 0;
  Encoder<TraceFile> encoder_{file_};
  Gauge gauge_;
  TraceFile file_;
  Definitions<Journal> definitions_{*this};
  LargeBlocks large_;
  MappedRanges mappings_;
  Residency residency_;
  Ledger ledger_;
  Identity identity_;
  RecorderSettings settings_;  ///< but for the file, which is in `base_`
  std::uint64_t readings_ = 0;
  std::uint64_t flush_at_ = 0;
  std::uint64_t start_over_at_ = 0;
  std::uint64_t dropped_us_ = 0;
  bool is_cleaning_up_ = false;
  Path base_{};
};

}  // namespace heapsmith::trace
