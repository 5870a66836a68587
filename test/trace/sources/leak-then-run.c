// Leaks as many pages as the first argument says, and then runs the second, if there is one.

#include <stdlib.h>

static void* volatile last_page;

int main(int argc, char** argv) {
  for (long pages = strtol(argv[1], NULL, 10); pages > 0; --pages) {
    last_page = malloc(4096);
    if (last_page == NULL) {
      return 1;
    }
  }
  return argc > 2 && system(argv[2]) != 0;
}
