#pragma once

#include <utility>

#include "heapsmith/compact/arena.hpp"

namespace heapsmith::compact {

/// Whether to give up the longest hole. A pass keeps blocks out of it, and meanwhile works out here what each
/// stretch between locked blocks would gain by it. If one would end with a longer hole, a second pass lets
/// that stretch's blocks in.
class Trial {
 public:
  /// Whether the block at `position` may go into any hole.
  [[nodiscard]] bool frees(Units position) const noexcept {
    return position - allowed_.from < allowed_.length;
  }

  /// A block has been kept out of the longest hole.
  void refused(Units units, Units hole_length) noexcept {
    hole_length_ = hole_length;
    would_move_ += would_move_ + units <= hole_length ? units : 0;
  }

  /// A stretch ends at `end` with `free` units, and the next starts at `next`.
  void end_stretch(Units end, Units free, Units next) noexcept {
    const Units reach = free + std::exchange(would_move_, 0);
    if (reach > free && reach > hole_length_ && reach > best_reach_ && end > start_) {
      best_reach_ = reach;
      best_ = {start_, end - start_};
    }
    start_ = next;
  }

  /// Gives whether a second pass is due.
  bool end_pass() noexcept {
    const Stretch allowed = allowed_.length == 0 ? best_ : Stretch{};
    *this = {};
    allowed_ = allowed;
    return allowed.length > 0;
  }

 private:
  struct Stretch {
    Units from = 0;
    Units length = 0;
  };

  Stretch allowed_;
  Stretch best_;
  Units best_reach_ = 0;
  Units start_ = 0;
  Units would_move_ = 0;
  Units hole_length_ = 0;
};

}  // namespace heapsmith::compact
