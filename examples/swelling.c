// A service for the guide "A service is swelling right now". It answers requests for a minute, and never
// forgets a session. Then it rests, and ends by itself in case nobody stops it.

#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <time.h>
#include <unistd.h>

struct Session {
  struct Session* next;
  char history[2000];
};

static struct Session* sessions;

static void open_session(void) {
  struct Session* session = calloc(1, sizeof *session);
  session->next = sessions;
  sessions = session;
}

static void answer(void) {
  char* reply = malloc(20000);
  open_session();
  memset(reply, 'x', 20000);
  memcpy(sessions->history, reply, sizeof sessions->history);
  free(reply);
}

int main(void) {
  puts("serving");
  fflush(stdout);
  for (const time_t end = time(NULL) + 60; time(NULL) < end; usleep(1000)) {
    for (int request = 0; request < 5; ++request) {
      answer();
    }
  }
  sleep(600);
}
