// A program with libanvil.a in it.

#include <heapsmith/anvil.h>
#include <sys/wait.h>

#include "work.h"

int main(void) {
  char* copy = strdup("by libc");
  on_threads(work);
  const pid_t child = fork();
  if (child == 0) {
    work(NULL);
    _exit(0);
  }
  int status = -1;
  require(waitpid(child, &status, 0) == child && status == 0, "a child can allocate");
#ifdef __GLIBC__
  require(mallopt(M_ARENA_MAX, 1) == 1, "mallopt brings no second malloc in");
#endif
  printf("owns %d %d\n", anvil_owns(copy), anvil_owns(&status));
  free(copy);
}
