#pragma once

#include <algorithm>
#include <cstdint>
#include <utility>

#include "heapsmith/compact/arena.hpp"

namespace heapsmith::compact {

/// Whether to give up the longest hole. An ordinary pass keeps blocks out of it, and guesses here what each
/// stretch between locked blocks would gain by it. If one would end with a longer hole, a pass that changes
/// no hole checks that, and a last one empties that stretch as far as it can.
class Trial {
 public:
  enum class Pass : std::uint8_t { ordinary, checking, emptying };

  [[nodiscard]] Pass pass() const noexcept { return pass_; }

  /// Whether the block at `position` is in the stretch that is being emptied.
  [[nodiscard]] bool empties(Units position) const noexcept {
    return pass_ == Pass::emptying && position - chosen_.from < chosen_.blocks;
  }

  /// Where that stretch's own hole is.
  [[nodiscard]] Units own_hole() const noexcept { return chosen_.from + chosen_.blocks; }

  /// An ordinary pass has kept a block out of the longest hole.
  void refuse(Units units, Units longest) noexcept {
    longest_ = longest;
    count(units);
  }

  /// A checking pass has met a block that can move.
  void count(Units units) noexcept { would_move_ += would_move_ + units <= longest_ ? units : 0; }

  /// A stretch's blocks end at `end`, with `free` units after them, and the next stretch starts at `next`.
  void end_stretch(Units end, Units free, Units next) noexcept {
    const Units reach = free + std::exchange(would_move_, 0);
    if (pass_ != Pass::emptying && free != longest_ && reach > std::max(free, longest_) &&
        reach > best_reach_ && end > start_) {
      best_reach_ = reach;
      chosen_ = {start_, end - start_};
    }
    start_ = next;
  }

  /// Gives whether another pass is due. `longest()` gives the length of the longest hole.
  template <class Longest>
  bool end_pass(Longest longest) noexcept {
    const Trial ended = std::exchange(*this, {});
    if (ended.best_reach_ > 0 && ended.pass_ == Pass::ordinary) {
      pass_ = Pass::checking;
      longest_ = longest();
    } else if (ended.best_reach_ > 0) {
      pass_ = Pass::emptying;
      chosen_ = ended.chosen_;
    }
    return pass_ != Pass::ordinary;
  }

 private:
  struct Stretch {
    Units from = 0;
    Units blocks = 0;  ///< their length
  };

  Stretch chosen_;
  Units best_reach_ = 0;
  Units start_ = 0;
  Units would_move_ = 0;
  Units longest_ = 0;
  Pass pass_ = Pass::ordinary;
};

}  // namespace heapsmith::compact
