#pragma once

// Reads from a module's .eh_frame how to step out of a function, as far as ordinary x86_64 code needs.
// The layout is that of the Linux Standard Base, and the instructions are those of DWARF's call frames.

#include <algorithm>
#include <array>
#include <cstddef>
#include <cstdint>
#include <cstring>
#include <optional>
#include <string_view>

#include "heapsmith/trace/modules.hpp"
#include "heapsmith/trace/of_libc.hpp"

namespace heapsmith::trace {

/// An address, as far from one of a frame's own as `offset`.
struct Place {
  enum class Base : std::uint8_t {
    none,
    top,  ///< the caller's stack pointer, with the return address just below it
    rsp,
    rbp,
    other,
  };

  Base base = Base::none;
  std::int32_t offset = 0;
};

struct FrameRule {
  /// `undescribed` is for code that has no rule, as generated code has none.
  enum class Return : std::uint8_t { usual, never, unknown, undescribed };

  Place top{Place::Base::other};
  Place saved_rbp;  ///< from no base, if rbp is unchanged
  /// A function that realigns its stack stores the old pointer. With `stored`, `top` is where, and the
  /// caller's stack pointer is `beyond` that value.
  std::int32_t beyond = 0;
  bool stored = false;
  Return returns = Return::usual;
};

class FrameData {
 public:
  explicit FrameData(const void* start) noexcept : next_(static_cast<const std::uint8_t*>(start)) {}

  [[nodiscard]] const std::uint8_t* place() const noexcept { return next_; }
  void skip(std::uint64_t bytes) noexcept { next_ += bytes; }

  template <class Number>
  Number fixed() noexcept {
    Number number;
    std::memcpy(&number, next_, sizeof number);
    next_ += sizeof number;
    return number;
  }

  std::int64_t leb(bool is_signed = false) noexcept {
    std::uint64_t number = 0;
    unsigned shift = 0;
    for (bool more = true; more && shift < 63; shift += 7) {
      number |= std::uint64_t{*next_ & 0x7FU} << shift;
      more = *next_++ >= 0x80;
    }
    return static_cast<std::int64_t>(is_signed && (next_[-1] & 0x40U) != 0 ? number | (UINT64_MAX << shift)
                                                                           : number);
  }

  /// A pointer in one of the fixed-size encodings, whose base does not matter here.
  std::uint64_t encoded(unsigned encoding) noexcept {
    return encoding % 8 == 3 ? fixed<std::uint32_t>() : fixed<std::uint64_t>();
  }

 private:
  const std::uint8_t* next_;
};

/// Runs call-frame instructions up to an offset in the function.
class FrameProgram {
 public:
  FrameProgram(std::int64_t code_unit, std::int64_t data_unit, std::int64_t target) noexcept
      : code_unit_(code_unit), data_unit_(data_unit), target_(target) {}

  FrameRule run(FrameData data, const std::uint8_t* end) noexcept {
    while (data.place() < end && location_ <= target_) {
      const unsigned code = data.fixed<std::uint8_t>();
      if (code >= 0xC0) {
        restore(code % 64);
      } else if (code >= 0x80) {
        save(code % 64, {Base::top, narrow(data.leb() * data_unit_)});
      } else if (code >= 0x40) {
        location_ += (code % 64) * code_unit_;
      } else if (!step(code, data)) {
        return {};
      }
    }
    return rule_;
  }

 private:
  using Base = Place::Base;
  using Return = FrameRule::Return;

  static constexpr std::int64_t kRbp = 6;
  static constexpr std::int64_t kRsp = 7;
  static constexpr std::int64_t kReturnAddress = 16;

  /// One that does not fit becomes too large for any frame.
  static std::int32_t narrow(std::int64_t offset) noexcept {
    return static_cast<std::int32_t>(std::clamp<std::int64_t>(offset, INT32_MIN, INT32_MAX));
  }

  static Base base_of(std::int64_t number) noexcept {
    if (number == kRbp) {
      return Base::rbp;
    }
    return number == kRsp ? Base::rsp : Base::other;
  }

  void save(std::int64_t number, Place place) noexcept {
    if (number == kRbp) {
      rule_.saved_rbp = place;
    } else if (number == kReturnAddress) {
      rule_.returns = place.base == Base::top && place.offset == -8 ? Return::usual : Return::unknown;
    }
  }

  void restore(std::int64_t number) noexcept {
    save(number, number == kReturnAddress ? Place{Base::top, -8} : Place{});
  }

  void base_on(std::int64_t number) noexcept {
    rule_.top.base = base_of(number);
    rule_.stored = false;
    rule_.beyond = 0;
  }

  /// Reads a DWARF expression as the `top` of a rule. It knows those that compilers and assembly libraries
  /// write around calls: a register and an offset, one load, and constants that are added.
  static FrameRule read_expression(FrameData& data) noexcept {
    constexpr unsigned kLoad = 0x06;
    constexpr unsigned kAddConstant = 0x23;
    constexpr unsigned kFirstRegister = 0x70;
    const std::int64_t length = data.leb();
    FrameData expression = data;
    data.skip(length);
    FrameRule value;
    const Base base = length > 0 ? base_of(expression.fixed<std::uint8_t>() - kFirstRegister) : Base::other;
    if (base != Base::other) {
      value.top = {base, narrow(expression.leb(true))};
    }
    while (value.top.base != Base::other && expression.place() < data.place()) {
      if (const unsigned code = expression.fixed<std::uint8_t>(); code == kLoad && !value.stored) {
        value.stored = true;
      } else if (code == kAddConstant) {
        std::int32_t& sum = value.stored ? value.beyond : value.top.offset;
        sum = narrow(std::int64_t{sum} + narrow(expression.leb()));
      } else {
        value.top.base = Base::other;
      }
    }
    return value;
  }

  bool step(unsigned code, FrameData& data) noexcept {
    switch (code) {
      case 0x00:  // nop
        break;
      case 0x02:  // advance_loc1
        location_ += data.fixed<std::uint8_t>() * code_unit_;
        break;
      case 0x03:  // advance_loc2
        location_ += data.fixed<std::uint16_t>() * code_unit_;
        break;
      case 0x04:  // advance_loc4
        location_ += data.fixed<std::uint32_t>() * code_unit_;
        break;
      case 0x05:    // offset_extended
      case 0x11: {  // offset_extended_sf
        const std::int64_t number = data.leb();
        save(number, {Base::top, narrow(data.leb(code == 0x11) * data_unit_)});
        break;
      }
      case 0x06:  // restore_extended
      case 0x08:  // same_value
        restore(data.leb());
        break;
      case 0x07:  // undefined
        if (const std::int64_t number = data.leb(); number == kReturnAddress) {
          rule_.returns = Return::never;
        } else {
          save(number, {Base::other});
        }
        break;
      case 0x09:  // register
      case 0x14:  // val_offset
      case 0x15:  // val_offset_sf
        save(data.leb(), {Base::other});
        data.leb();
        break;
      case 0x0A:  // remember_state
        if (depth_ == remembered_.size()) {
          return false;
        }
        remembered_[depth_++] = rule_;
        break;
      case 0x0B:  // restore_state
        if (depth_ == 0) {
          return false;
        }
        rule_ = remembered_[--depth_];
        break;
      case 0x0C:  // def_cfa
        base_on(data.leb());
        rule_.top.offset = narrow(data.leb());
        break;
      case 0x12:  // def_cfa_sf
        base_on(data.leb());
        rule_.top.offset = narrow(data.leb(true) * data_unit_);
        break;
      case 0x0D:  // def_cfa_register
        base_on(data.leb());
        break;
      case 0x0E:  // def_cfa_offset
        rule_.top.offset = narrow(data.leb());
        break;
      case 0x13:  // def_cfa_offset_sf
        rule_.top.offset = narrow(data.leb(true) * data_unit_);
        break;
      case 0x0F: {  // def_cfa_expression
        const FrameRule value = read_expression(data);
        rule_ = {value.top, rule_.saved_rbp, value.beyond, value.stored, rule_.returns};
        break;
      }
      case 0x10:    // expression
      case 0x16: {  // val_expression
        const std::int64_t number = data.leb();
        const FrameRule value = read_expression(data);
        // The value that an address holds is the same as a register that is saved there.
        save(number, value.stored == (code == 0x16) && value.beyond == 0 ? value.top : Place{Base::other});
        break;
      }
      case 0x2E:  // GNU_args_size
        data.leb();
        break;
      default:
        return false;
    }
    return true;
  }

  std::int64_t code_unit_;
  std::int64_t data_unit_;
  std::int64_t target_;
  std::int64_t location_ = 0;
  FrameRule rule_;
  std::array<FrameRule, 4> remembered_{};
  std::size_t depth_ = 0;
};

/// The description of the function that starts last before `address`, and the offset of `address` in it.
inline std::optional<std::pair<FrameData, std::int64_t>> find_function(const std::uint8_t* index,
                                                                       const std::uint8_t* address) noexcept {
  // Version 1, with the encodings that every linker writes: a 4-byte pointer and count, and a sorted table.
  if (index == nullptr || index[0] != 1 || index[1] % 8 != 3 || index[2] != 0x03 || index[3] != 0x3B) {
    return std::nullopt;
  }
  const auto entry = [&](std::size_t number, std::size_t part) {
    return index + FrameData(index + 12 + (8 * number) + (4 * part)).fixed<std::int32_t>();
  };
  std::size_t low = 0;
  for (std::size_t high = FrameData(index + 8).fixed<std::uint32_t>(); low < high;) {
    const std::size_t middle = (low + high) / 2;
    entry(middle, 0) <= address ? low = middle + 1 : high = middle;
  }
  return low > 0 ? std::optional(std::pair(FrameData(entry(low - 1, 1)), address - entry(low - 1, 0)))
                 : std::nullopt;
}

/// In libc and the loader, code with no description is where a stack begins: a coroutine's, or the one that
/// runs constructors.
inline FrameRule undescribed(const std::uint8_t* address) noexcept {
  FrameRule rule;
  rule.returns = is_system_code(address) ? FrameRule::Return::never : FrameRule::Return::undescribed;
  return rule;
}

/// For a return to generated code. Runtimes keep a frame pointer in that, but for Python 3.12, whose code
/// only drops its frame and returns.
[[gnu::noinline]] inline FrameRule guessed_rule(const std::uint8_t* next) noexcept {
  constexpr std::array<std::uint8_t, 5> kDropAndReturn{0x48, 0x83, 0xC4, 0x08, 0xC3};
  FrameRule rule;
  const bool drops = can_read(next, kDropAndReturn.size()) &&
                     std::ranges::equal(std::span(next, kDropAndReturn.size()), kDropAndReturn);
  rule.top = {drops ? Place::Base::rsp : Place::Base::rbp, 16};
  rule.saved_rbp = drops ? Place{} : Place{Place::Base::top, -16};
  return rule;
}

[[gnu::noinline]] inline const std::uint8_t* index_for(const std::uint8_t* address) noexcept {
  Sighting module;  // NOLINT(*-member-init): it is filled in
  return Modules::find(address_of(address), module) ? module.frame_index : nullptr;
}

inline FrameRule rule_at(const std::uint8_t* address) noexcept {
  const auto found = find_function(index_for(address), address);
  if (!found) {
    return undescribed(address);
  }
  auto [function, offset] = *found;
  const std::uint8_t* function_end = function.place() + 4 + FrameData(function).fixed<std::uint32_t>();
  function.skip(4);
  FrameData common(function.place() - FrameData(function).fixed<std::uint32_t>());
  function.skip(4);
  const std::uint8_t* common_end = common.place() + 4 + FrameData(common).fixed<std::uint32_t>();
  common.skip(9);
  const std::string_view augmentation = reinterpret_cast<const char*>(common.place());
  common.skip(augmentation.size() + 1);
  const std::int64_t code_unit = common.leb();
  FrameProgram program(code_unit, common.leb(true), offset);
  common.leb();
  // The pointer encoding comes last, in all that compilers write. A signal's frame, with an S, cuts the
  // stack.
  if (!augmentation.starts_with('z') || !augmentation.ends_with('R')) {
    return {};
  }
  common.skip(common.leb());
  const unsigned encoding = common.place()[-1];
  function.encoded(encoding);
  if (static_cast<std::uint64_t>(offset) >= function.encoded(encoding)) {
    return undescribed(address);
  }
  function.skip(function.leb());
  program.run(common, common_end);
  return program.run(function, function_end);
}

}  // namespace heapsmith::trace
