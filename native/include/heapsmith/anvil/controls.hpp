#pragma once

#include <algorithm>
#include <array>
#include <atomic>
#include <bit>
#include <cerrno>
#include <cstddef>
#include <cstdint>
#include <string_view>

#include "heapsmith/anvil/dumps.hpp"
#include "heapsmith/anvil/samples.hpp"
#include "heapsmith/anvil/start.hpp"

namespace heapsmith::anvil {

/// Anvil's settings while it runs: it publishes them, and changes them at the request of the program or of a
/// tool. Thread-safe.
class [[gnu::visibility("hidden")]] Controls {
 public:
  /// In a word of the `inspect::Bell` that is open.
  static constexpr std::size_t kOpen = AnvilSlots::Layout::largest_direct + 1;

  using SetPeriod = void (*)(std::size_t) noexcept;

  /// What only a heap that is the program's `malloc` has.
  struct Host {
    Plan::Helper helper;
    SetPeriod set_warm_ms;
  };

  /// With what `anvil::start` gave. Requires that no other thread is using the heap.
  [[gnu::cold]] static void start(const Settings& settings, const Host& host = {}) noexcept {
    inspect::Facts& facts = record().facts;
    AnvilHeap::describe(facts.plan);
    facts.plan.helper = host.helper;
    facts.is_checking = settings.check ? 1 : 0;
    set_warm_ms_ = host.set_warm_ms;
    settings_ = settings;
    if (!settings.dump_dir.empty() && !settings.check) {
      Dumps::start(settings.dump_dir);
    }
    if (settings.sample_bytes() != 0) {
      static_cast<void>(sample_at(settings.sample_bytes()));
    }
    publish_settings();
    open_bell();
    record().head.version = inspect::kVersion;
    publish(record().head.magic, inspect::kMagic);
  }

  /// Sees to any requests, unless another thread is at that. The helper may call it too.
  [[gnu::noinline, gnu::cold]] static void attend() noexcept {
    if (const Lock::Entry entry(lock_, Lock::Scope::process, std::try_to_lock); entry && has_started()) {
      if (BareThread::is_caller() || !Errand::run([] { serve(); })) {
        serve();
      }
    }
  }

  [[nodiscard]] static bool is_rung() noexcept {
    return record().bell.plain.load(std::memory_order_relaxed) != kOpen &&
           record().bell.sampling.load(std::memory_order_relaxed) != kOpen;
  }

  /// Gives 0, or an error number.
  [[gnu::cold]] static int set(std::string_view key, std::string_view text) noexcept {
    const auto* found = std::ranges::find(inspect::kKeys, key);
    if (found == inspect::kKeys.end()) {
      return ENOENT;
    }
    const Lock::Entry entry(lock_);
    if (!entry || !has_started()) {
      return EAGAIN;
    }
    // A tool's requests came first.
    serve();
    const int error = change(static_cast<std::size_t>(found - inspect::kKeys.begin()), text);
    serve();
    return error;
  }

  /// Comes before the heap takes its locks.
  static void before_fork() noexcept {
    lock_.before_fork();
    Samples::before_fork();
  }

  static void after_fork(bool in_child) noexcept {
    if (in_child) {
      Dumps::start_over();
    }
    Samples::after_fork(in_child);
    lock_.after_fork();
  }

 private:
  static bool has_started() noexcept {
    return std::atomic_ref(record().head.magic).load(std::memory_order_acquire) != 0;
  }

  // The rest require the lock.

  static void open_bell() noexcept {
    const bool samples = Samples::mean() != 0 || Dumps::are_armed();
    inspect::Bell& bell = record().bell;
    (samples ? bell.sampling : bell.plain) = kOpen;
    (samples ? bell.plain : bell.sampling) = 0;
  }

  /// A tool rings after it has written, so the requests are read after the bell is opened.
  [[gnu::noinline]] static void serve() noexcept {
    do {
      open_bell();
    } while (answer_one());
  }

  static bool answer_one() noexcept {
    for (std::size_t key = 0; key <= inspect::kTrim; ++key) {
      inspect::Answer& answer = record().facts.answers[key];
      if (take_request(key) && request_.ticket != answer.ticket) {
        const std::string_view text(request_.text.begin(), std::ranges::find(request_.text, '\0'));
        if (key == inspect::kTrim) {
          trim();
        } else if (change(key, text) != 0) {
          publish(answer.refused, request_.ticket);
        }
        publish(answer.ticket, request_.ticket);
        return true;
      }
    }
    return false;
  }

  /// Copies it first, since the tool may write at any time. False unless it is whole.
  [[gnu::noinline]] static bool take_request(std::size_t key) noexcept {
    inspect::Request& request = record().requests[key];
    request_.ticket = std::atomic_ref(request.ticket).load();
    request_.serial = std::atomic_ref(request.serial).load();
    std::ranges::transform(request.text, request_.text.begin(),
                           [](char& letter) { return std::atomic_ref(letter).load(); });
    return request_.is_whole();
  }

  /// Under a filter this runs on the program's stack, so the deep work has no frame of ours above it.
  [[gnu::noinline]] static void trim() noexcept {
    empty_caches();
    trim_slots();
  }

  [[gnu::noinline]] static void trim_slots() noexcept { AnvilHeap::slots().trim(); }

  [[gnu::noinline]] static void empty_caches() noexcept {
    AnvilHeap().empty_caches(!BareThread::is_caller());
  }

  static int change(std::size_t key, std::string_view text) noexcept {
    if (const int error = assign(key, text); error != 0) {
      return error;
    }
    AnvilHeap::slots().use_huge_pages(settings_.huge_pages);
    adjust_retention();
    if (set_warm_ms_ != nullptr) {
      set_warm_ms_(settings_.warm_ms);
    }
    publish_settings();
    return 0;
  }

  [[gnu::noinline]] static int assign(std::size_t key, std::string_view text) noexcept {
    Settings wanted = settings_;
    if (!kVariables[key].assign(wanted, text::trimmed(text))) {
      return EINVAL;
    }
    const int error =
        wanted.sample_bytes() != settings_.sample_bytes() ? sample_at(wanted.sample_bytes()) : 0;
    settings_ = error == 0 ? wanted : settings_;
    return error;
  }

  [[gnu::noinline]] static void adjust_retention() noexcept {
    AnvilHeap::slots().adjust(settings_.retention());
  }

  static int sample_at(std::size_t mean) noexcept {
    if (settings_.check) {
      return ENOTSUP;
    }
    if (Samples::mean() == 0) {
      Usage usage;
      AnvilHeap::slots().add_usage(usage);
      publish(record().facts.live_before_sampling, usage.live);
    }
    return Samples::set_mean(mean) ? 0 : ENOMEM;
  }

  static void publish_settings() noexcept {
    inspect::Facts& facts = record().facts;
    publish(facts.warm_ms, settings_.warm_ms);
    publish(facts.soft_limit, settings_.soft_limit);
    publish(facts.huge_pages, settings_.huge_pages ? 1 : 0);
  }

  static constinit inline SetPeriod set_warm_ms_ = nullptr;
  /// Guards what follows.
  static constinit inline Lock lock_;
  static constinit inline Settings settings_;
  static constinit inline inspect::Request request_{};
};

}  // namespace heapsmith::anvil
