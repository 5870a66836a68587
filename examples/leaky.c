// A service in small, for docs/guides/leak.md. It forgets to free one reply in ten, and remembers every
// request.

#include <stdio.h>
#include <stdlib.h>

struct Entry {
  struct Entry* next;
  char text[120];
};

static struct Entry* history;

static void* app_alloc(size_t size) {
  void* block = calloc(1, size);
  if (block == NULL) {
    abort();
  }
  return block;
}

static void remember(int request) {
  struct Entry* entry = app_alloc(sizeof *entry);
  snprintf(entry->text, sizeof entry->text, "request %d", request);
  entry->next = history;
  history = entry;
}

static char* make_reply(int request) { return app_alloc(100 + (request % 900)); }

static void handle(int request) {
  char* reply = make_reply(request);
  remember(request);  // NOLINT(clang-analyzer-unix.Malloc): this is the leak to find
#ifndef MENDED
  if (request % 10 == 0) {
    return;
  }
#endif
  free(reply);
}

int main(void) {
  for (int request = 0; request < 100000; ++request) {
    handle(request);
  }
  while (history != NULL) {
    struct Entry* next = history->next;
    free(history);
    history = next;
  }
  return 0;
}
