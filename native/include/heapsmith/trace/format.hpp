#pragma once

// The trace format, which docs/trace-format.md describes.

#include <array>
#include <cstddef>
#include <cstdint>
#include <span>
#include <string_view>

namespace heapsmith::trace {

inline constexpr std::uint32_t kVersion = 3;
inline constexpr std::array<char, 8> kMagic{'H', 'E', 'A', 'P', 'S', 'M', 'T', 'R'};

/// Why a trace has no end record, where that is known: `replaced` is by `exec`, and `stopped` is for a
/// file that something else changed, or that the process could no longer open. `filtered` is for
/// a seccomp filter that forbids the recorder's system calls. `record` writes `unrecorded`, where the
/// process went on to a program that left no trace.
// NOLINTNEXTLINE(performance-enum-size): it is stored
enum class Fate : std::uint32_t { usual, replaced, out_of_room, stopped, filtered, unrecorded };

struct Header {
  std::array<char, 8> magic = kMagic;
  std::uint32_t version = kVersion;
  Fate fate = Fate::usual;
  std::uint32_t process = 0;
  std::uint32_t parent = 0;
  std::uint64_t recording = 0;  ///< the same in every trace of one `record`
};

/// The low four bits of a record's first byte. 0 is where the data stops.
enum class Kind : std::uint8_t {
  malloc = 1,
  calloc = 2,
  memalign = 3,
  new_object = 4,
  new_aligned = 5,
  realloc = 6,
  free = 7,
  delete_object = 8,
  load = 9,
  store = 10,
  modify = 11,
  lock = 12,
  unlock = 13,
  /// The block went with its process, in a trace of several. Its size is 1 if a runtime had kept it.
  abandon = 14,
  note = 15,
};

/// The high four bits of a note's first byte.
enum class Note : std::uint8_t {
  thread = 0,
  stack = 1,
  site = 2,
  define_stack = 3,
  define_module = 4,
  define_site = 5,
  command = 6,
  define_branch = 7,
  reading = 8,
  mapping = 9,
  setting = 10,
  clean_up = 11,
  define_code = 12,
  fact = 13,
  end = 15,
};

/// The first number of a `Note::fact`. A reader passes over one that it does not know.
enum class Fact : std::uint8_t { start, restart, carried, resident, maker };

constexpr std::uint64_t number_of(Fact fact) noexcept { return static_cast<std::uint64_t>(fact); }

/// What a mapping note says of its addresses. Reserved ones cannot be touched until they are opened.
enum class Change : std::uint8_t { map, reserve, unmap, open, close };

/// What defines `malloc` ahead of the recorder, and so keeps calls from it.
enum class Bypass : std::uint8_t { none, library, program };

/// In place of the outer frames of a stack that was too deep, or could not be followed.
inline constexpr std::uint64_t kCutFrame = 1;

/// The blocks that a trace carries over when it starts again lie from here on, 16 bytes apart. No program has
/// such an address.
inline constexpr std::uint64_t kFirstCarried = std::uint64_t{1} << 47U;
/// A forked process frees one that its parent had carried over under that address and this.
inline constexpr std::uint64_t kInherited = kFirstCarried / 2;
/// In one note, so that a damaged count cannot keep a reader busy.
inline constexpr std::uint64_t kMostCarried = 65536;

constexpr bool allocates(Kind kind) noexcept { return kind <= Kind::new_aligned; }
constexpr bool frees(Kind kind) noexcept {
  return kind == Kind::free || kind == Kind::delete_object || kind == Kind::abandon;
}
constexpr bool accesses(Kind kind) noexcept { return kind >= Kind::load && kind <= Kind::modify; }
constexpr bool has_size(Kind kind) noexcept {
  constexpr unsigned kKinds = 0b100'1110'0111'1110;
  return (kKinds >> static_cast<unsigned>(kind) & 1U) != 0;
}
constexpr bool has_alignment(Kind kind) noexcept {
  return kind == Kind::memalign || kind == Kind::new_aligned;
}
constexpr bool is_new(Kind kind) noexcept { return kind == Kind::new_object || kind == Kind::new_aligned; }

struct Event {
  Kind kind = Kind::malloc;
  std::uint8_t alignment_bits = 0;
  std::uint32_t thread = 0;
  std::uint32_t stack = 0;    ///< from 1; 0 is none
  std::uint32_t site = 0;     ///< the same
  std::uint64_t address = 0;  ///< of the block; for a realloc, the old one
  std::uint64_t size = 0;
  std::uint64_t other = 0;  ///< a realloc's new address, or the offset of an access
};

/// A note with a body. Each kind is numbered from 1 in the order of the file.
struct Definition {
  Note kind;
  std::span<const std::uint64_t> numbers;
  std::array<std::string_view, 2> texts;

  /// 0 for one that it lacks.
  [[nodiscard]] constexpr std::uint64_t number(std::size_t index) const noexcept {
    return index < numbers.size() ? numbers[index] : 0;
  }

  [[nodiscard]] constexpr bool is(Fact fact) const noexcept {
    return kind == Note::fact && !numbers.empty() && numbers[0] == number_of(fact);
  }

  /// How many stacks it defines: a branch has one for each number after the first.
  [[nodiscard]] constexpr std::uint32_t stacks() const noexcept {
    if (kind == Note::define_branch) {
      return numbers.empty() ? 0 : static_cast<std::uint32_t>(numbers.size() - 1);
    }
    return kind == Note::define_stack ? 1 : 0;
  }
};

inline constexpr std::size_t kMostNumbers = 64;
inline constexpr std::size_t kMostText = 4096;
inline constexpr std::size_t kMostEventBytes = 64;
inline constexpr std::size_t kMostDefinitionBytes = (10 * kMostNumbers) + (2 * kMostText) + 16;

/// An address is stored as its distance from one of these earlier ones, which it then replaces.
inline constexpr std::size_t kRegisters = 8;
inline constexpr unsigned kInBytes = 0x80;

constexpr std::uint64_t zigzag(std::uint64_t difference) noexcept {
  return (difference << 1U) ^ (0 - (difference >> 63U));
}
constexpr std::uint64_t unzigzag(std::uint64_t code) noexcept { return (code >> 1U) ^ (0 - (code & 1U)); }

/// Under valgrind the recorder stores here, so that its events show among the accesses. The second address
/// is for the start of a realloc, whose copying is not the program's.
inline constexpr std::uint64_t kEventMark = 0x7E5700000;
inline constexpr std::uint64_t kBusyMark = kEventMark + 8;

}  // namespace heapsmith::trace
