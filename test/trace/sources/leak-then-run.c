// Leaks as many pages as the first argument says, and then runs the second, if there is one.

#include <stdlib.h>

int main(int argc, char** argv) {
  for (long pages = strtol(argv[1], NULL, 10); pages > 0; --pages) {
    if (malloc(4096) == NULL) {
      return 1;
    }
  }
  return argc > 2 && system(argv[2]) != 0;
}
