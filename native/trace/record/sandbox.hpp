#pragma once

// What becomes of a recording when its program installs a seccomp filter.

#include <optional>

#include "filter_request.hpp"
#include "session.hpp"

namespace heapsmith::trace {

/// Requires a turn. All that needs a system call is done first, and undone if the filter fails.
template <class Install>
long stopping_for(Session& session, const FilterRequest& request, Install install) noexcept {
  TraceFile& file = session.journal().file();
  // A walk makes system calls, and takes no turn.
  const bool had_stacks = session.set_stacks(false);
  Errand::insist([&](const signals::Held& held) {
    if (file.is_open()) {
      session.journal().write_last_reading();
    }
    if (file.is_open()) {
      file.suspend(Fate::filtered, held);
    }
    if (file.is_suspended() && request.is_likely_to_hold()) {
      Warnings::give(Trouble::filtered, file.path());
    }
  });
  const long result = install();
  if (request.has_held(result)) {
    session.turns().end();
    // A sampler starts from the time stamp counter, which strict mode takes away.
    Draw::set_mean(0);
    return result;
  }
  session.set_stacks(had_stacks);
  if (file.is_suspended()) {
    Errand::insist([&](const signals::Held& held) { file.resume(held); });
  }
  return result;
}

/// Gives `install()`, which makes the request. Under a filter that may forbid one of the recorder's system
/// calls, the trace has ended and the recorder makes none. Other threads wait until it is known whether the
/// filter holds, so one that fails costs no event.
template <class Install>
long filtering(Session& session, const FilterRequest& request, Install install) noexcept {
  std::optional<long> result;
  session.turns().exclusively([&] {
    // The filter of a child of `vfork` is not its parent's.
    if (!session.turns().have_ended() && (!session.is_open() || session.journal().file().is_own())) {
      const bool spared = request.spares_recorder(session.journal().is_bounded());
      result = spared ? install() : stopping_for(session, request, install);
    }
  });
  return result ? *result : install();
}

}  // namespace heapsmith::trace
