// Processes that share blocks by `fork`. Each site has a size of its own.
//
//   family workers COUNT   a parent with 1 MiB forks workers, which each leak 1,000 bytes and hold 64 KiB
//   family in-turn COUNT   the workers run one after another
//   family daemon          the parent ends first, and its child frees one of the two blocks that it got

#include <stdlib.h>
#include <string.h>
#include <sys/wait.h>
#include <unistd.h>

void* volatile sink;

__attribute__((noinline)) static void* shared_table(void) { return sink = malloc(1 << 20); }
__attribute__((noinline)) static void* settings(void) { return sink = malloc(3000); }
__attribute__((noinline)) static void* session(void) { return sink = malloc(65536); }
__attribute__((noinline)) static void* forgotten(void) { return sink = malloc(1000); }

/// A reading of the clock follows, so that the others' calls fall on the right side of this one.
static void mark_time(void) {
  usleep(20000);
  free(sink = malloc(1));
}

static void work(void* inherited, const char* title, char** words) {
  memset(words[1], 0, strlen(words[1]));
  memcpy(words[1], title, strlen(title) + 1);
  free(inherited);
  forgotten();
}

/// Returns once no process has the pipe open for writing.
static void await_close(const int ends[2]) {
  char byte = 0;
  close(ends[1]);
  while (read(ends[0], &byte, 1) > 0) {
  }
}

int main(int count, char** words) {
  void* table = shared_table();
  void* kept = settings();
  int gate[2];
  if (count < 2 || pipe(gate) != 0) {
    return 2;
  }
  if (strcmp(words[1], "daemon") == 0) {
    for (int call = 0; call < 50000; ++call) {
      free(sink = malloc((call % 100) + 1));
    }
    if (fork() == 0) {
      await_close(gate);
      mark_time();
      work(table, "child", words);
    }
    return 0;
  }
  const int in_turn = strcmp(words[1], "in-turn") == 0;
  for (int worker = 0; worker < atoi(words[2]); ++worker) {
    if (fork() == 0) {
      work(kept, worker == 0 ? "first" : "later", words);
      void* own = session();
      mark_time();
      await_close(gate);
      mark_time();
      if (!in_turn) {
        free(own);
      }
      _exit(0);
    }
    if (in_turn) {
      close(gate[1]);
      wait(NULL);
      mark_time();
    }
  }
  close(gate[1]);
  while (wait(NULL) > 0) {
  }
  mark_time();
  free(table);
  return 0;
}
