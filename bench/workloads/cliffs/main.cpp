// One made-up program, on the process's own malloc.
//
//   cliffs TURN_FOLDER REST_MS ROUNDS PAUSE_MS THREADS WORKERS MIXING PART...
//   PART: MAKE LEAST MOST SIZES TOUCH READ LIFE OWNER COUNT STEPS
//
// It removes the empty TURN_FOLDER when it comes to rest, or to its first long pause, so that the next
// program may start to work. With WORKERS, it forks them after the first round, and they make the others. The
// mark `end` is that of the rest, through which every process, thread and block stays. Under
// libanvil-counting.so it adds the counts of the first process.

#include <sys/wait.h>
#include <unistd.h>

#include "../scale/counts.hpp"
#include "program.hpp"

namespace {

using namespace cliffs;

/// Shorter ones leave too little time for another program.
constexpr std::size_t kLongPauseMs = 100;

/// It opens once every process has closed its end, or has died.
class Gate {
 public:
  Gate() {
    if (pipe(ends_.data()) != 0) {
      give_up("cannot make a pipe");
    }
  }

  void let_go() const { close(ends_[1]); }

  void wait() const {
    char byte = 0;
    while (read(ends_[0], &byte, 1) < 0) {
    }
  }

 private:
  std::array<int, 2> ends_{};
};

void sleep_for(std::size_t milliseconds) { sleep_until(now_ns() + (milliseconds * kMillisecondNs)); }

/// Calls `rest()` once all workers have come to theirs.
template <class Pause, class Rest>
void run_workers(const Recipe& recipe, Program& program, const Pause& pause, const Rest& rest) {
  const Gate all_resting;
  const Gate rest_over;
  for (std::size_t worker = 0; worker < recipe.workers; ++worker) {
    const pid_t child = fork();
    if (child < 0) {
      give_up("cannot fork; raise the limit on processes");
    }
    if (child == 0) {
      rest_over.let_go();
      program.become_worker(worker);
      program.run(1, recipe.rounds, pause, [&] {
        all_resting.let_go();
        rest_over.wait();
      });
      program.finish();
      _exit(0);
    }
  }
  all_resting.let_go();
  all_resting.wait();
  rest();
  rest_over.let_go();
  for (int status = 0; wait(&status) > 0;) {
    if (status != 0) {
      give_up("a worker failed");
    }
  }
}

}  // namespace

int main(int argc, char** argv) {
  Arguments arguments(argc, argv);
  const char* const turn = arguments.word();
  const std::size_t rest_ms = arguments.number();
  const Recipe recipe(arguments);
  const scale::Counts counts = scale::Counts::now();
  const std::uint64_t begin_ns = now_ns();
  std::uint64_t end_ns = 0;
  const auto pause = [&] {
    if (recipe.pause_ms >= kLongPauseMs) {
      rmdir(turn);
    }
    sleep_for(recipe.pause_ms);
  };
  const auto rest = [&] {
    rmdir(turn);
    sleep_for(rest_ms);
    end_ns = now_ns();
  };
  Program program(recipe);
  if (recipe.workers == 0) {
    program.run(0, recipe.rounds, pause, rest);
  } else {
    program.run(0, 1, pause, [] {});
    run_workers(recipe, program, pause, rest);
  }
  static Tally tally;
  tally.checksum = program.finish();
  if (scale::Counts::exist()) {
    scale::Counts::now().report_since(counts);
  }
  add_mark("begin", begin_ns);
  add_mark("end", end_ns);
  report(&tally, 1);
}
