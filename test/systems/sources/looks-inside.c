// Uses the functions of anvil.h on its own heap, and leaves own.json and own.trace. With an argument, it
// first becomes a process that nobody may trace.

#include <errno.h>
#include <fcntl.h>
#include <heapsmith/anvil.h>
#include <sys/prctl.h>

#include "work.h"

enum { kRows = 16000, kRowBytes = 1000, kNobody = 65534 };

static void* rows[kRows];

__attribute__((noinline)) static void make_rows(void) {
  for (size_t index = 0; index < kRows; ++index) {
    rows[index] = memset(malloc(kRowBytes), 1, kRowBytes);
  }
}

int main(int count, char** arguments) {
  (void)arguments;
  const int json = open("own.json", O_WRONLY | O_CREAT | O_TRUNC, 0666);
  const int trace = open("own.trace", O_WRONLY | O_CREAT | O_TRUNC, 0666);
  if (count > 1) {
    require((geteuid() != 0 || setuid(kNobody) == 0) && prctl(PR_SET_DUMPABLE, 0L) == 0,
            "it can seal itself");
  }
  require(anvil_write_snapshot(trace) == ENODATA, "there is no snapshot without samples");
  require(anvil_set("colour", "1") == ENOENT && anvil_set("sample", "1") == EINVAL,
          "bad settings are refused");
  require(anvil_set("sample", "16K") == 0, "sampling starts");
  make_rows();
  on_threads(work);
  anvil_trim();

  static struct anvil_stats stats;
  require(anvil_get_stats(&stats, sizeof stats) == 0, "there are statistics");
  require(stats.sample == 16384 && stats.samples > 500, "they tell of the samples");
  require(stats.live_bytes >= (size_t)kRows * kRowBytes && stats.live_bytes < (size_t)2 * kRows * kRowBytes,
          "the rows are live");
  stats.kept_bytes = 7;
  require(anvil_get_stats(&stats, 2 * sizeof(size_t)) == 0 && stats.kept_bytes == 7,
          "an older, shorter struct is enough");
  require(anvil_write_stats(-1) == EBADF, "a write that fails is an error");
  require(anvil_write_stats(json) == 0 && anvil_write_snapshot(trace) == 0, "both files are written");
}
