// How much work threads get done together, through the process's own malloc.
//
//   scale SHAPE SIZE THREADS SLEEPERS CALLS [LIMIT_MS]
//
// SLEEPERS threads allocate a little and go to sleep. Then each of THREADS threads warms up with a quarter of
// CALLS, and makes CALLS calls of malloc, realloc and free in the steady phase, which alone is measured.
// LIMIT_MS cuts that phase short. SIZE is in bytes, from 16.
//
//   pairs              make a block and free it
//   batches            make 4 MiB of blocks, at least two, and free them in order
//   churn              replace at random among 2,000 blocks, or 32 MiB of them, of above SIZE/2 up to SIZE
//   producer-consumer  every other thread makes blocks, and the next frees them
//   growing            double a buffer by realloc from 8 B to SIZE, and free it
//   scratch            pairs of SIZE plus 0 to 12 KiB, with 2 KiB written
//   mixed              churn among 2,000 blocks of 16 B to SIZE
//   close              free CALLS blocks that were made in one go
//   far-apart          the same, with a realloc to 300 MiB between the two halves
//   spread             the same, with 64 GiB of untouched blocks among them
//
// It reports `callsPerSecond` over all threads, and the `seconds` that all the calls take at that rate. Under
// libanvil-counting.so it adds the counts, with the `calls` made and the processor time, `busySeconds`.

#include <string_view>

#include "handover.hpp"
#include "phases.hpp"
#include "rounds.hpp"
#include "teardown.hpp"

namespace {

using namespace scale;

struct Workload {
  std::string_view name;
  Checksum (Phases::*run)();
};

constexpr std::array kWorkloads{
    Workload{"pairs", &Phases::run<Repeated<Pairs>>},
    Workload{"batches", &Phases::run<Repeated<Batches>>},
    Workload{"churn", &Phases::run<Repeated<Churn<UpperHalf>>>},
    Workload{"producer-consumer", &Phases::run<Handover>},
    Workload{"growing", &Phases::run<Repeated<Growing>>},
    Workload{"scratch", &Phases::run<Repeated<Scratch>>},
    Workload{"mixed", &Phases::run<Repeated<Churn<EveryDoubling>>>},
    Workload{"close", &Phases::run<Teardown<NoGap>>},
    Workload{"far-apart", &Phases::run<Teardown<GrownGap>>},
    Workload{"spread", &Phases::run<Teardown<WideGaps>>},
};

Job job_of(int argc, char** argv) {
  const auto number_or_zero = [&](int index) {
    return index >= argc || std::string_view(argv[index]) == "0" ? 0 : number_argument(argc, argv, index);
  };
  const Job job{number_argument(argc, argv, 2), number_argument(argc, argv, 3), number_or_zero(4),
                number_argument(argc, argv, 5), number_or_zero(6)};
  if (job.size < 2 * sizeof(stamp::Word)) {
    give_up("the size must be at least 16");
  }
  if (job.threads > kMostThreads || job.sleepers > kMostThreads) {
    give_up("too many threads");
  }
  return job;
}

}  // namespace

int main(int argc, char** argv) {
  const Job job = job_of(argc, argv);
  for (const Workload& workload : kWorkloads) {
    if (workload.name == argv[1]) {
      static Tally tally;
      Phases phases(job);
      tally.checksum = (phases.*workload.run)();
      if (tally.checksum != 0) {
        give_up("a block did not hold what was written to it");
      }
      report(&tally, 1);
      return 0;
    }
  }
  give_up("there is no such shape");
}
