// A runtime that compiles `first` and then `second` to the same address, and has each leak from the same
// stack. With `wait` it then says so, and reads its input to the end.

#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <unistd.h>

void* volatile sink;

/// push %rbp; mov %rsp, %rbp; call *%rsi; pop %rbp; ret
static const unsigned char kCode[] = {0x55, 0x48, 0x89, 0xE5, 0xFF, 0xD6, 0x5D, 0xC3};

int main(int count, char** words) {
  (void)words;
  char path[64];
  snprintf(path, sizeof path, "/tmp/perf-%d.map", getpid());
  void* code = mmap(NULL, 4096, PROT_READ | PROT_WRITE | PROT_EXEC, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
  FILE* map = code != MAP_FAILED ? fopen(path, "w") : NULL;
  if (map == NULL) {
    return 1;
  }
  memcpy(code, kCode, sizeof kCode);
  for (volatile size_t turn = 1; turn <= 2; ++turn) {
    fprintf(map, "%lx 8 JS:~%s /srv/my app.js:%zu:1\n", (unsigned long)code, turn == 1 ? "first" : "second",
            10 * turn);
    fflush(map);
    free(sink = malloc(1));
    sink = ((void* (*)(size_t, void* (*)(size_t)))code)(turn << 22U, malloc);
  }
  if (count > 1) {
    printf("ready\n");
    fflush(stdout);
    while (getchar() != EOF) {
    }
    unlink(path);
  }
  fclose(map);
  return 0;
}
