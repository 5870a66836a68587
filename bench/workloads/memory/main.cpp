// The shapes of work after which memory should come back, all through the process's own malloc.
//
//   memory WORKLOAD BYTES MILLISECONDS
//
// BYTES is how much is live at the peak. MILLISECONDS is the length of the rest; for `steady` and `latency`,
// that of the work.

#include <string_view>

#include "bursts.hpp"
#include "latency.hpp"
#include "steady.hpp"

namespace {

using namespace memory;

struct Workload {
  std::string_view name;
  Checksum (*run)(std::size_t bytes, std::size_t milliseconds, Marks& marks);
};

constexpr std::array kWorkloads{
    Workload{"own", burst<general::small_sizes>},
    Workload{"handoff", handoff},
    Workload{"survivors", burst<general::small_sizes, 300>},
    Workload{"large", burst<general::large_sizes>},
    Workload{"threads", sleeping_threads},
    Workload{"quiet", gone_quiet},
    Workload{"latency", latency},
    Workload{"steady", steady},
};

}  // namespace

int main(int argc, char** argv) {
  const std::size_t bytes = number_argument(argc, argv, 2);
  const std::size_t milliseconds = number_argument(argc, argv, 3);
  for (const Workload& workload : kWorkloads) {
    if (workload.name == argv[1]) {
      static Tally tally;
      Marks marks;
      tally.checksum = workload.run(bytes, milliseconds, marks);
      marks.print();
      report(&tally, 1);
      return 0;
    }
  }
  give_up("there is no such workload");
}
