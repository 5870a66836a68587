#pragma once

#include <sys/auxv.h>
#include <unistd.h>

#include <array>
#include <cerrno>
#include <climits>
#include <cstdint>
#include <cstdio>
#include <optional>

#include "heapsmith/brug/modes/modal_heap.hpp"
#include "heapsmith/brug/settings.hpp"
#include "heapsmith/core/contract.hpp"
#include "heapsmith/core/operations.hpp"
#include "heapsmith/platform/message.hpp"

namespace heapsmith::brug {

/// For a preloaded `ModalHeap`: takes the settings from `BRUG_*`, and reports and saves at exit.
template <Heap Super>
class EnvironmentHeap : public Super {
 public:
  void on_start(char** environment) noexcept {
    heapsmith::on_start(static_cast<Super&>(*this), environment);
    // A setuid program that links Brug must not write files at the word of whoever runs it.
    this->configure(read_settings(getauxval(AT_SECURE) == 0 ? environment : nullptr));
    if (this->settings().stats || this->settings().monitor) {
      StandardError::remember();
    }
  }

  /// For `preload::BackgroundHeap`.
  [[nodiscard]] std::optional<std::size_t> background_ms() const noexcept {
    return this->settings().background ? std::optional(this->settings().cache_age_ms) : std::nullopt;
  }

  /// The settings that load libraries, which cannot be done as early as `on_start`. A failure is a warning.
  void before_main() noexcept {
    const Settings& settings = this->settings();
    const ErrnoGuard keep_errno;
    if (!settings.size_template.empty()) {
      warn_of("BRUG_TEMPLATE", "using the preset",
              [&](Message& why) { return this->policy().set_template(settings.size_template, why); });
    }
    if (!settings.profile.empty()) {
      warn_of("BRUG_PROFILE", "starting cold, and leaving the file alone",
              [&](Message& why) { return open_profile(why); });
    }
    const char* implier = settings.size_template.empty() ? "BRUG_PROFILE" : "BRUG_TEMPLATE";
    const Mode implied = settings.size_template.empty() ? Mode::automatic : Mode::by_template;
    if (settings.mode || !settings.size_template.empty() || !settings.profile.empty()) {
      warn_of(settings.mode ? "BRUG_ALLOC" : implier, "using plain",
              [&](Message& why) { return this->set_mode(settings.mode.value_or(implied), why); });
    }
    if (settings.monitor) {
      warn_of("BRUG_MONITOR", "leaving it off",
              [&](Message& why) { return this->set_monitoring(true, why); });
    }
  }

  void on_exit() noexcept {
    heapsmith::on_exit(static_cast<Super&>(*this));
    this->policy().note_run();
    if (this->settings().stats) {
      Message line = heading();
      this->stats().for_each(
          [&](const char* name, std::uint64_t value) { line << " " << name << "=" << value; });
      line.send();
      if (this->mode() == Mode::automatic) {
        write_profile(this->policy().table(), StandardError::file());
      }
    }
    if (this->settings().monitor) {
      report_objects();
    }
    if (profile_owner_ != 0 && profile_owner_ == getpid() && this->mode() == Mode::automatic) {
      warn_of("BRUG_PROFILE", "what was learned is lost", [&](Message& why) { return save_merged(why); });
    }
  }

 private:
  /// A screenful.
  static constexpr std::size_t kReportedObjects = 20;

  template <class Attempt>
  static void warn_of(const char* variable, const char* consequence, Attempt attempt) noexcept {
    Message why;
    const bool done = attempt(why);
    if (!why.text().empty()) {
      (Message() << "brug: " << variable << ": " << (done ? "" : consequence) << (done ? "" : "; ")
                 << why.text())
          .send();
    }
  }

  static Message heading() noexcept {
    Message line;
    line << "brug: " << program_invocation_short_name << "[" << static_cast<std::uint64_t>(getpid()) << "]:";
    return line;
  }

  /// The path is made absolute, since the program may change directory. A file that is not there yet is fine.
  bool open_profile(Message& why) noexcept {
    const std::string_view path = this->settings().profile;
    const bool relative =
        !path.starts_with('/') && getcwd(profile_path_.data(), profile_path_.size()) != nullptr;
    const std::size_t length = relative ? std::strlen(profile_path_.data()) : 0;
    std::snprintf(&profile_path_[length], profile_path_.size() - length, "%s%.*s", relative ? "/" : "",
                  static_cast<int>(path.size()), path.data());
    const bool absent = access(profile_path_.data(), F_OK) != 0 && errno == ENOENT;
    const bool usable = absent || this->policy().load_profile(profile_path_.data(), why);
    profile_owner_ = usable ? getpid() : 0;
    return usable;
  }

  /// Other processes may have saved since this one started, as the children of a script have.
  bool save_merged(Message& why) noexcept {
    CostTable merged;
    merged.merge(this->policy().table());
    CostTable stored;
    if (Message unread; read_profile(profile_path_.data(), stored, unread)) {
      merged.merge(stored);
    } else if (access(profile_path_.data(), F_OK) == 0) {
      why << unread.text();
      return false;
    }
    return save_profile(merged, profile_path_.data(), why);
  }

  void report_objects() noexcept {
    std::array<brug_object, kReportedObjects> objects{};
    const std::size_t count = this->monitor().costliest(objects);
    (heading() << " the costliest in realloc: objects=" << count
               << " unfollowed=" << this->monitor().unfollowed())
        .send();
    for (const brug_object& object : std::span(objects).first(count)) {
      (Message() << "  object=" << object.id << " reallocations=" << object.reallocations
                 << " remaps=" << object.remaps << " bytes_copied=" << object.bytes_copied
                 << " first_size=" << object.first_size << " peak_size=" << object.peak_size
                 << " size=" << object.size << " nanoseconds=" << object.nanoseconds
                 << " allocator=" << object.allocator << (object.live != 0 ? " live" : " freed"))
          .send();
    }
  }

  pid_t profile_owner_ = 0;  ///< a forked child does not save
  std::array<char, PATH_MAX> profile_path_{};
};

}  // namespace heapsmith::brug
