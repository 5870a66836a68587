// The kinds of work that a general allocator meets, all through the process's own malloc.
//
//   general WORKLOAD WIDTH COUNT
//
// WIDTH is how much there is at once: blocks, documents, threads, or a phase's bytes. COUNT is how often the
// work is done: steps, messages, rounds or phases.

#include <string_view>

#include "aligned.hpp"
#include "churn.hpp"
#include "containers.hpp"
#include "patterns.hpp"
#include "phases.hpp"
#include "threads.hpp"
#include "zeroed.hpp"

namespace {

using namespace general;

template <Sizes (*MakeSizes)()>
Checksum plain_churn(std::size_t live, std::size_t count) {
  return churn(Plain{MakeSizes()}, live, count);
}

struct Workload {
  std::string_view name;
  Checksum (*run)(std::size_t width, std::size_t count);
};

constexpr std::array kWorkloads{
    Workload{"small", plain_churn<small_sizes>},
    Workload{"medium", plain_churn<medium_sizes>},
    Workload{"large", plain_churn<large_sizes>},
    Workload{"aligned", aligned_churn},
    Workload{"calloc", zeroed_churn},
    Workload{"sparse", sparse_tables},
    Workload{"phases", phases},
    Workload{"containers", containers},
    Workload{"producer-consumer", producer_consumer},
    Workload{"outliving", outliving},
    Workload{"idle-threads", idle_threads},
    Workload{"workers", workers},
    Workload{"calls", calls},
    Workload{"columns", columns},
    Workload{"bursts", bursts},
};

}  // namespace

int main(int argc, char** argv) {
  const std::size_t width = number_argument(argc, argv, 2);
  const std::size_t count = number_argument(argc, argv, 3);
  for (const Workload& workload : kWorkloads) {
    if (workload.name == argv[1]) {
      static Tally tally;
      tally.checksum = workload.run(width, count);
      report(&tally, 1);
      return 0;
    }
  }
  give_up("there is no such workload");
}
