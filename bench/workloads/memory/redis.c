// Fills a redis-server, thins it out, and has it take a snapshot under writes.
//
//   redis-snapshot DIRECTORY KEYS PAUSE_MILLISECONDS REST_MILLISECONDS
//
// A pause follows each of the three. The time is that of the requests alone, and the checksum is the
// server's own digest of its data.

#include <signal.h>
#include <stdbool.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include "../harness.h"
#include "../redis_client.h"

enum { kSmallest = 32, kLargest = 2048, kPipeline = 128, kKeptOneIn = 4, kSnapshotTries = 10 };

static Redis redis;
static uint64_t state = 88172645463325252U;
static char value[kLargest];
static size_t unanswered;
static uint64_t busy_ns;

static void drain(void) {
  fflush(redis.requests);
  for (; unanswered > 0; --unanswered) {
    read_reply(&redis);
  }
}

static void sent(void) {
  if (++unanswered == kPipeline) {
    drain();
  }
}

/// Each doubling of the size is as likely as the next.
static void set(size_t key) {
  const size_t floor = (size_t)kSmallest << (next_random(&state) % 6);
  const size_t size = floor + (next_random(&state) % floor);
  memcpy(value, &state, sizeof state);
  fprintf(redis.requests, "*3\r\n$3\r\nSET\r\n$8\r\n%08zu\r\n$%zu\r\n", key, size);
  fwrite(value, size, 1, redis.requests);
  fputs("\r\n", redis.requests);
  sent();
}

static void end_phase(uint64_t start_ns, size_t pause_ms) {
  drain();
  busy_ns += now_ns() - start_ns;
  sleep_until(now_ns() + (pause_ms * kMillisecondNs));
}

/// The server's child, which it has not yet reaped; 0 if there is none.
static pid_t saving_child(void) {
  char text[64] = {0};
  snprintf(text, sizeof text, "/proc/%d/task/%d/children", redis.server, redis.server);
  FILE* children = fopen(text, "re");
  if (children == NULL) {
    give_up("cannot list the children of redis-server");
  }
  const bool any = fgets(text, sizeof text, children) != NULL;
  fclose(children);
  return any ? (pid_t)strtol(text, NULL, 10) : 0;
}

/// The child is held still, so that every write falls within the snapshot, whatever the speed of the disk.
static pid_t start_snapshot(void) {
  // A small snapshot can be over before this process next runs.
  for (int attempt = 0; attempt < kSnapshotTries; ++attempt) {
    ask(&redis, "BGSAVE");
    const pid_t child = saving_child();
    if (child > 0 && kill(child, SIGSTOP) == 0) {
      return child;
    }
  }
  give_up("the snapshot was over before the writes began");
}

static void finish_snapshot(pid_t child) {
  if (saving_child() == child) {
    kill(child, SIGCONT);
  }
  while (saving_child() != 0) {
    usleep(5000);
  }
  if (strstr(ask(&redis, "INFO persistence"), "rdb_last_bgsave_status:ok") == NULL ||
      unlink("dump.rdb") != 0) {
    give_up("the snapshot failed");
  }
}

int main(int argc, char** argv) {
  const size_t keys = number_argument(argc, argv, 2);
  const size_t pause_ms = number_argument(argc, argv, 3);
  const size_t rest_ms = number_argument(argc, argv, 4);
  if (keys > 100000000) {
    give_up("a key has only eight digits");
  }
  redis = start_redis(argv[1]);
  for (size_t index = 0; index < sizeof value; ++index) {
    value[index] = (char)(1 + (index % 127));
  }

  const uint64_t begin_ns = now_ns();
  for (size_t key = 0; key < keys; ++key) {
    set(key);
  }
  end_phase(begin_ns, pause_ms);

  const uint64_t thinning_ns = now_ns();
  for (size_t key = 0; key < keys; ++key) {
    if (next_random(&state) % kKeptOneIn != 0) {
      fprintf(redis.requests, "DEL %08zu\r\n", key);
      sent();
    }
  }
  end_phase(thinning_ns, pause_ms);

  const uint64_t snapshot_ns = now_ns();
  const pid_t child = start_snapshot();
  for (size_t write = 0; write < keys / kKeptOneIn; ++write) {
    set(next_random(&state) % keys);
  }
  end_phase(snapshot_ns, pause_ms);
  finish_snapshot(child);

  const uint64_t rest_ns = now_ns();
  sleep_until(rest_ns + (rest_ms * kMillisecondNs));
  add_mark("end", now_ns());
  add_mark("begin", begin_ns);
  add_mark("snapshot", snapshot_ns);
  add_mark("rest", rest_ns);
  add_figure("seconds", (double)busy_ns / 1e9);
  static Tally tally;
  tally.checksum = stop_redis(&redis);
  report(&tally, 1);
}
