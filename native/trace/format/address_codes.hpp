#pragma once

#include <algorithm>
#include <array>
#include <cstdint>
#include <utility>

#include "../../drivers/mapping.hpp"
#include "heapsmith/platform/align.hpp"
#include "heapsmith/trace/format.hpp"
#include "streams.hpp"

namespace heapsmith::trace {

struct AddressCode {
  unsigned way;
  std::uint64_t number;
};

enum class AddressUse : std::uint8_t { made, freed, touched };

/// Calls `visit(address, use)` for each address of an event, in their order.
template <class Visit>
[[gnu::always_inline]] inline void for_each_address(Event& event, Visit visit) {
  if (allocates(event.kind)) {
    visit(event.address, AddressUse::made);
    return;
  }
  visit(event.address, event.kind <= Kind::delete_object ? AddressUse::freed : AddressUse::touched);
  if (event.kind == Kind::realloc) {
    visit(event.other, AddressUse::made);
  }
}

/// Gives each address of a trace a code that says where it was seen before, or where an allocator was likely
/// to put it. A program that repeats its work then repeats its codes, as it does not its addresses, and they
/// compress well. The writer and the reader each keep one of these, and give it the same addresses in turn.
/// docs/trace-format.md describes it, and stored traces depend on every detail of `address_for` and `note`.
template <unsigned Version>
class AddressCodes {
 public:
  using Code = AddressCode;
  using Use = AddressUse;

  static constexpr unsigned kWayBits = 3;

  AddressCodes() { pages::advise(tables_.bytes().data(), tables_.bytes().size(), pages::Advice::huge); }

  /// `size` is that of a block that is made.
  [[gnu::always_inline]] Code encode(std::uint64_t address, Use use, std::uint64_t size) {
    const Code code = choose(address, use, size, std::exchange(seen_at(address), count_));
    note(code, address, use, size);
    return code;
  }

  [[gnu::always_inline]] std::uint64_t decode(Code code, Use use, std::uint64_t size) {
    const std::uint64_t address = address_for(code, use, size);
    note(code, address, use, size);
    return address;
  }

 private:
  /// A block of this size that was freed lately; a number of addresses ago; so many after the last of those;
  /// the address itself; and from `kNear` on, a distance from one of the last addresses that were none of
  /// these.
  enum Way : std::uint8_t { kReused, kAgo, kAfter, kWhole, kNear };

  /// Four times this saves under a tenth on real programs.
  static constexpr unsigned kWindowBits = Version == 2 ? 20 : 21;
  static constexpr std::size_t kSeen = std::size_t{1} << 22U;
  static constexpr std::uint32_t kWindow = 1U << kWindowBits;
  static constexpr std::uint64_t kStep = 16;
  static constexpr std::size_t kClasses = 128;
  static constexpr std::size_t kFreedKept = 4;
  /// Within this, how long ago an address was seen repeats from one round of work to the next.
  static constexpr std::uint32_t kLately = 64;
  /// A distance past this starts a new place, and leaves the nearest one as it is.
  static constexpr std::uint64_t kFar = 4096;
  /// A place in the history repeats more often than a distance, and so is chosen even if it is this much
  /// larger.
  static constexpr std::uint64_t kFavour = 4;

  /// Those of blocks that are made, and those of all others.
  struct Side {
    std::uint32_t last_found = 0;
    std::array<std::uint64_t, 4> places{};
  };

  /// What glibc takes for a block.
  static std::uint64_t room_for(std::uint64_t size) noexcept {
    return std::max(align_up(size + 8, kStep), 2 * kStep);
  }

  static std::size_t class_of(std::uint64_t size) noexcept {
    return std::min(room_for(size) / kStep, kClasses - 1);
  }

  /// Neighbours stay so, and the blocks of one heap do not meet.
  std::uint32_t& seen_at(std::uint64_t address) noexcept {
    return seen_at_[((address / kStep) + (address / (kStep * kSeen) * 0x9E3779B1U)) % kSeen];
  }

  Side& side_of(Use use) noexcept { return sides_[use == Use::made ? 0 : 1]; }

  /// An entry is an address, with the class of its block in the top byte.
  static std::uint64_t address_in(std::uint64_t entry) noexcept { return entry << 8U >> 8U; }

  [[gnu::always_inline]] Code choose(std::uint64_t address, Use use, std::uint64_t size, std::uint32_t seen) {
    const Side& side = side_of(use);
    if (use == Use::made) {
      const auto& freed = freed_[class_of(size)];
      if (const auto* found = std::ranges::find(freed, address); found != freed.end()) {
        return {kReused, static_cast<std::uint64_t>(found - freed.begin())};
      }
      if (address == side.places[0]) {
        return {kNear, 0};
      }
    }
    const bool known = address_in(history_[seen % kWindow]) == address;
    const std::uint32_t ago = (count_ - seen) % kWindow;
    if (known && ago <= kLately) {
      return {kAgo, ago};
    }
    // Which is nearest varies at random, so this takes no branch: the way rides in the low bits.
    std::uint64_t nearest = UINT64_MAX;
    for (unsigned index = 0; index < side.places.size(); ++index) {
      const std::uint64_t number = zigzag(static_cast<std::int64_t>(address - side.places[index]) >> 4U);
      nearest = std::min(nearest, (number << kWayBits) | (kNear + index));
    }
    Code best{static_cast<unsigned>(nearest % 8), nearest >> kWayBits};
    if (address_for(best, use, size) != address) [[unlikely]] {
      best = {kWhole, address};
    }
    const std::uint64_t after = zigzag(static_cast<std::int32_t>(seen - side.last_found));
    // Such a number costs the same whatever it is, and a mixture of ways would only add to that.
    if (known && std::min({after, std::uint64_t{ago}, best.number}) >= streams::kLeastNoisy) {
      return {kAgo, ago};
    }
    if (known && (use != Use::made || best.number > 0) &&
        std::min<std::uint64_t>(after, ago) < kFavour * (best.number + 1)) {
      return after < ago ? Code{kAfter, after} : Code{kAgo, ago};
    }
    return best;
  }

  [[gnu::always_inline]] std::uint32_t found_by(Code code, Use use) noexcept {
    return static_cast<std::uint32_t>(code.way == kAgo ? count_ - code.number
                                                       : side_of(use).last_found + unzigzag(code.number));
  }

  [[gnu::always_inline]] std::uint64_t address_for(Code code, Use use, std::uint64_t size) {
    if (code.way == kReused) {
      return freed_[class_of(size)][code.number % kFreedKept];
    }
    if (code.way < kWhole) {
      return address_in(history_[found_by(code, use) % kWindow]);
    }
    return code.way == kWhole ? code.number
                              : side_of(use).places[code.way - kNear] + (unzigzag(code.number) * kStep);
  }

  [[gnu::always_inline]] void note(Code code, std::uint64_t address, Use use, std::uint64_t size) {
    Side& side = side_of(use);
    std::uint64_t size_class = use == Use::made ? class_of(size) : 0;
    if (code.way == kReused) {
      auto& freed = freed_[size_class];
      for (std::size_t index = 0; index + 1 < kFreedKept; ++index) {
        freed[index] = freed[index + (index >= code.number ? 1 : 0)];
      }
    } else if (code.way < kWhole) {
      const std::uint32_t found = found_by(code, use);
      size_class = use == Use::made ? size_class : history_[found % kWindow] >> 56U;
      side.last_found = code.way == kAfter || code.number > kLately ? found : side.last_found;
    }
    const bool is_far = Version > 2 && code.number >= streams::kLeastNoisy;
    if (code.way >= kWhole || is_far || (use == Use::made && code.way != kReused)) {
      const std::size_t moved =
          code.way >= kNear && code.number < kFar ? code.way - kNear : side.places.size() - 1;
      for (std::size_t index = moved; index > 0; --index) {
        side.places[index] = side.places[index - 1];
      }
      side.places[0] = address + (use == Use::made ? room_for(size) : 0);
    }
    if (use == Use::freed) {
      auto& freed = freed_[size_class];
      freed = {address, freed[0], freed[1], freed[2]};
    }
    history_[count_++ % kWindow] = address_in(address) | (size_class << 56U);
  }

  std::uint32_t count_ = 0;
  std::array<Side, 2> sides_{};
  std::array<std::array<std::uint64_t, kFreedKept>, kClasses> freed_{};
  /// Mapped, so that a short trace pays for what it touches.
  drivers::Mapping tables_{(kWindow * sizeof(std::uint64_t)) + (kSeen * sizeof(std::uint32_t))};
  std::uint64_t* history_ = reinterpret_cast<std::uint64_t*>(tables_.bytes().data());
  /// The writer's alone: by the hash of an address, its place in the history.
  std::uint32_t* seen_at_ = reinterpret_cast<std::uint32_t*>(history_ + kWindow);
};

}  // namespace heapsmith::trace
