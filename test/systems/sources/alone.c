// Links neither libpthread nor libdl, and tells whether it seems to have them.

#include <sys/syscall.h>
#include <sys/wait.h>

#include "work.h"

#pragma weak pthread_create
#pragma weak pthread_join

int main(int count, char** arguments) {
  work((void*)arguments);
#ifdef SYS_fork
  // No fork handler runs.
  const long child = count > 1 ? syscall(SYS_fork) : -1;
  if (child == 0) {
    free(malloc(54321));
    _exit(0);
  }
  int status = 0;
  require(child < 0 || (wait(&status) == child && status == 0), "a child can allocate");
#endif
  printf("%d argument, pthread_create %s\n", count, pthread_create != NULL ? "present" : "absent");
}
