// Starts redis-server on a private socket in DIRECTORY, gives it a fixed load, and stops it.
//
//   redis DIRECTORY inserts|appends COUNT
//
// `inserts` is the Brug paper's load: 90% SET and 10% GET, with values of 100 B to 40 KiB. `appends` is 90%
// APPEND of up to 4 KiB, to 64 keys. The checksum is the server's own digest of its data.

#include <stdbool.h>
#include <string.h>

#include "../harness.h"
#include "../redis_client.h"

enum { kSmallest = 100, kLargest = kLargestReply, kLargestAppend = 4096, kAppendedKeys = 64, kPipeline = 16 };

static char value[kLargest];

static void request(FILE* requests, bool appends, size_t number, size_t count, uint64_t* state) {
  const size_t key = next_random(state) % (appends ? kAppendedKeys : count / 2);
  const size_t size = kSmallest + (next_random(state) % ((appends ? kLargestAppend : kLargest) - kSmallest));
  if (number % 10 == 9) {
    fprintf(requests, appends ? "GETRANGE %08zu 0 4095\r\n" : "GET %08zu\r\n", key);
    return;
  }
  memcpy(value, state, sizeof *state);
  fprintf(requests, "*3\r\n%s\r\n$8\r\n%08zu\r\n$%zu\r\n", appends ? "$6\r\nAPPEND" : "$3\r\nSET", key, size);
  fwrite(value, size, 1, requests);
  fputs("\r\n", requests);
}

int main(int argc, char** argv) {
  const size_t count = (number_argument(argc, argv, 3) + kPipeline - 1) / kPipeline * kPipeline;
  const Redis redis = start_redis(argv[1]);
  uint64_t state = 88172645463325252U;
  for (size_t index = 0; index < sizeof value; ++index) {
    value[index] = (char)(1 + (index % 127));
  }
  const uint64_t start = now_ns();
  for (size_t number = 0; number < count; number += kPipeline) {
    for (size_t index = 0; index < kPipeline; ++index) {
      request(redis.requests, strcmp(argv[2], "appends") == 0, number + index, count, &state);
    }
    fflush(redis.requests);
    for (size_t index = 0; index < kPipeline; ++index) {
      read_reply(&redis);
    }
  }
  const double seconds = (double)(now_ns() - start) / 1e9;
  add_figure("seconds", seconds);
  add_figure("requestsEachSecond", (double)count / seconds);

  static Tally tally;
  tally.checksum = stop_redis(&redis);
  report(&tally, 1);
}
