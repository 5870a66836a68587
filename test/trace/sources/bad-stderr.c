// `bad-stderr pipe|limit COMMAND...` starts a command with a stderr to which a write raises a fatal signal.

#include <fcntl.h>
#include <signal.h>
#include <string.h>
#include <sys/resource.h>
#include <unistd.h>

int main(int count, char** words) {
  int ends[2];
  if (count < 3 || pipe(ends) != 0) {
    return 2;
  }
  close(ends[0]);
  if (strcmp(words[1], "limit") == 0) {
    ends[1] = open("stderr", O_WRONLY | O_CREAT, 0600);
    setrlimit(RLIMIT_FSIZE, &(struct rlimit){0, 0});
  }
  if (ends[1] < 0 || dup2(ends[1], STDERR_FILENO) < 0) {
    return 2;
  }
  signal(SIGPIPE, SIG_DFL);
  signal(SIGXFSZ, SIG_DFL);
  return execvp(words[2], words + 2);
}
