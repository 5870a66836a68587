// Says whether a signal went to the whole process group, as a terminal's do, or to its parent alone.
//
// For each signal number that it reads as a byte, it writes 1 if it has had that signal too, and else 0.

#include <signal.h>
#include <time.h>
#include <unistd.h>

// The kernel signals a group's members one by one.
enum { kWaitNanoseconds = 20 * 1000 * 1000 };

int main(void) {
  sigset_t signals;
  sigfillset(&signals);
  sigprocmask(SIG_BLOCK, &signals, NULL);
  for (unsigned char number = 0; read(STDIN_FILENO, &number, 1) == 1;) {
    sigemptyset(&signals);
    sigaddset(&signals, number);
    const char had =
        (char)(sigtimedwait(&signals, NULL, &(struct timespec){.tv_nsec = kWaitNanoseconds}) > 0);
    if (write(STDOUT_FILENO, &had, 1) != 1) {
      return 1;
    }
  }
  return 0;
}
