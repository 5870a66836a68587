#pragma once

// A program as its command line gives it. bench/suites/cliffs-program.ts explains each field.

#include <algorithm>
#include <array>
#include <cstddef>
#include <cstdint>
#include <initializer_list>
#include <string_view>

#include "../harness.h"

namespace cliffs {

enum class Make : std::uint8_t { malloc, calloc, aligned, doubling, creeping, shrinking };
enum class Touch : std::uint8_t { whole, half, head, tail, scattered };
enum class Read : std::uint8_t { along, across, shuffled };
enum class Life : std::uint8_t { kept, batch, survivors, queue, random };
enum class Owner : std::uint8_t { one, each, passed, handed };

/// Takes the arguments one by one.
class Arguments {
 public:
  Arguments(int count, char** words) : count_(count), words_(words) {}

  [[nodiscard]] bool has_more() const { return next_ < count_; }

  const char* word() {
    if (!has_more()) {
      give_up("an argument is missing");
    }
    return words_[next_++];
  }

  std::size_t positive() { return number_argument(count_, words_, next_++); }

  std::size_t number() {
    return std::string_view(word()) == "0" ? 0 : number_argument(count_, words_, next_ - 1);
  }

  /// `names` are in the order of the enumeration.
  template <class Choice>
  Choice choice(std::initializer_list<std::string_view> names) {
    const auto* found = std::ranges::find(names, std::string_view(word()));
    if (found == names.end()) {
      give_up("an argument is none of its choices");
    }
    return static_cast<Choice>(found - names.begin());
  }

 private:
  int count_;
  char** words_;
  int next_ = 1;
};

struct PartRecipe {
  Make make;
  std::size_t least;
  std::size_t most;
  bool drifts;
  Touch touch;
  Read read;
  Life life;
  Owner owner;
  std::size_t count;
  std::size_t steps;

  static PartRecipe from(Arguments& arguments) {
    const PartRecipe part{
        arguments.choice<Make>({"malloc", "calloc", "aligned", "doubling", "creeping", "shrinking"}),
        arguments.positive(),
        arguments.positive(),
        arguments.choice<bool>({"mixed", "drifting"}),
        arguments.choice<Touch>({"whole", "half", "head", "tail", "scattered"}),
        arguments.choice<Read>({"along", "across", "shuffled"}),
        arguments.choice<Life>({"kept", "batch", "survivors", "queue", "random"}),
        arguments.choice<Owner>({"one", "each", "passed", "handed"}),
        arguments.positive(),
        arguments.positive()};
    if (part.least > part.most || part.most > UINT32_MAX) {
      give_up("a part's sizes must be in order, and below 4 GiB");
    }
    return part;
  }
};

struct Recipe {
  static constexpr std::size_t kMostParts = 4;

  explicit Recipe(Arguments& arguments)
      : rounds(arguments.positive()),
        pause_ms(arguments.number()),
        threads(arguments.positive()),
        workers(arguments.number()),
        in_phases(arguments.choice<bool>({"together", "phases"})) {
    do {
      if (part_count == kMostParts) {
        give_up("too many parts");
      }
      parts[part_count++] = PartRecipe::from(arguments);
    } while (arguments.has_more());
  }

  std::size_t rounds;
  std::size_t pause_ms;
  std::size_t threads;
  std::size_t workers;
  bool in_phases;
  std::size_t part_count = 0;
  std::array<PartRecipe, kMostParts> parts{};
};

}  // namespace cliffs
