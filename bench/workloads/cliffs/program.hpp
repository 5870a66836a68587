#pragma once

// The rounds of one process: which thread works on which lane, and when.

#include <new>

#include "../general/threads.hpp"
#include "../memory/barrier.hpp"
#include "lane.hpp"

namespace cliffs {

class Program {
 public:
  explicit Program(const Recipe& recipe) : recipe_(recipe) {
    for (std::size_t part = 0; part < recipe.part_count; ++part) {
      const PartRecipe& own = recipe.parts[part];
      const std::size_t count = own.owner == Owner::each || own.owner == Owner::passed ? recipe.threads : 1;
      const std::span<Block> table = general::make_table<Block>(count * own.count);
      const std::size_t rounds = recipe.in_phases
                                     ? (recipe.rounds + recipe.part_count - 1 - part) / recipe.part_count
                                     : recipe.rounds;
      lanes_[part] = general::make_table<Lane>(count);
      for (std::size_t lane = 0; lane < count; ++lane) {
        new (&lanes_[part][lane])
            Lane(own, rounds, table.subspan(lane * own.count, own.count), seed(0, part, lane));
      }
    }
  }

  /// So that workers do not all do the same.
  void become_worker(std::size_t number) {
    for (std::size_t part = 0; part < recipe_.part_count; ++part) {
      for (std::size_t lane = 0; lane < lanes_[part].size(); ++lane) {
        lanes_[part][lane].reseed(seed(number + 1, part, lane));
      }
    }
  }

  /// Runs the rounds from `first` to before `last`. While the other threads sleep, one calls `pause()`
  /// between rounds, and `rest()` after them. A program of one thread starts no other.
  template <class Pause, class Rest>
  void run(std::size_t first, std::size_t last, const Pause& pause, const Rest& rest) {
    memory::Barrier everyone(recipe_.threads);
    const auto work = [&](std::size_t thread) -> Checksum {
      for (std::size_t round = first; round < last; ++round) {
        make_and_read(round, thread);
        everyone.wait();
        for_lanes(round, thread, true, [](Lane& lane) { lane.end_round(); });
        everyone.wait();
        if (thread == 0) {
          round + 1 < last ? pause() : rest();
        }
        everyone.wait();
      }
      return 0;
    };
    recipe_.threads > 1 ? general::on_threads(recipe_.threads, work) : work(0);
  }

  Checksum finish() {
    Checksum checksum = 0;
    for (const std::span<Lane> lanes : lanes_) {
      for (Lane& lane : lanes) {
        checksum += lane.finish();
      }
    }
    return checksum;
  }

 private:
  static std::size_t seed(std::size_t process, std::size_t part, std::size_t lane) {
    return (((process * Recipe::kMostParts) + part) << 16U) + lane;
  }

  /// Calls `visit(lane)` for each that the thread has in that round, or at its end.
  template <class Visit>
  void for_lanes(std::size_t round, std::size_t thread, bool at_end, const Visit& visit) {
    for (std::size_t part = 0; part < recipe_.part_count; ++part) {
      const Owner owner = recipe_.parts[part].owner;
      std::size_t shift = owner == Owner::passed ? round : 0;
      shift += at_end && (owner == Owner::passed || owner == Owner::handed) ? 1 : 0;
      const std::size_t lane = (thread + shift) % recipe_.threads;
      if (lane < lanes_[part].size() && (!recipe_.in_phases || round % recipe_.part_count == part)) {
        visit(lanes_[part][lane]);
      }
    }
  }

  /// The parts' steps are spread evenly among each other.
  void make_and_read(std::size_t round, std::size_t thread) {
    struct Task {
      Lane* lane;
      std::size_t steps;
      std::size_t owed;
    };
    std::array<Task, Recipe::kMostParts> all{};
    std::size_t count = 0;
    std::size_t most = 0;
    for_lanes(round, thread, false, [&](Lane& lane) {
      all[count] = {&lane, lane.begin_round(), 0};
      most = std::max(most, all[count++].steps);
    });
    const std::span<Task> tasks = std::span(all).first(count);
    for (std::size_t step = 0; step < most; ++step) {
      for (Task& task : tasks) {
        task.owed += task.steps;
        if (task.owed >= most) {
          task.owed -= most;
          task.lane->step();
        }
      }
    }
    for (const Task& task : tasks) {
      task.lane->read();
    }
  }

  const Recipe& recipe_;
  std::array<std::span<Lane>, Recipe::kMostParts> lanes_{};
};

}  // namespace cliffs
