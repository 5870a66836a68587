#include "redis_client.h"

#include <signal.h>
#include <stdlib.h>
#include <sys/prctl.h>
#include <sys/socket.h>
#include <sys/un.h>
#include <sys/wait.h>
#include <unistd.h>

#include "harness.h"

static pid_t start_server(void) {
  const pid_t server = fork();
  if (server == 0) {
    prctl(PR_SET_PDEATHSIG, SIGKILL);
    execlp("redis-server", "redis-server", "--port", "0", "--unixsocket", "socket", "--unixsocketperm", "700",
           "--save", "", "--appendonly", "no", "--logfile", "/dev/null", "--enable-debug-command", "yes",
           NULL);
    give_up("cannot run redis-server");
  }
  if (server < 0) {
    give_up("cannot fork");
  }
  return server;
}

static int connect_to(pid_t server) {
  const struct sockaddr_un address = {.sun_family = AF_UNIX, .sun_path = "socket"};
  const int connection = socket(AF_UNIX, SOCK_STREAM, 0);
  while (connection < 0 || connect(connection, (const struct sockaddr*)&address, sizeof address) != 0) {
    if (connection < 0 || waitpid(server, NULL, WNOHANG) != 0) {
      give_up("redis-server did not start");
    }
    usleep(1000);
  }
  return connection;
}

Redis start_redis(const char* directory) {
  char own[] = "redis-XXXXXX";
  if (chdir(directory) != 0 || mkdtemp(own) == NULL || chdir(own) != 0) {
    give_up("cannot make a directory for redis-server");
  }
  const pid_t server = start_server();
  const int connection = connect_to(server);
  const Redis redis = {server, fdopen(connection, "w"), fdopen(connection, "r")};
  if (redis.requests == NULL || redis.replies == NULL) {
    give_up("cannot talk to redis-server");
  }
  static char buffers[2][1 << 16];
  setvbuf(redis.requests, buffers[0], _IOFBF, sizeof buffers[0]);
  setvbuf(redis.replies, buffers[1], _IOFBF, sizeof buffers[1]);
  return redis;
}

const char* read_reply(const Redis* redis) {
  static char reply[kLargestReply + 3];
  if (fgets(reply, sizeof reply, redis->replies) == NULL || reply[0] == '-') {
    give_up(reply[0] == '-' ? reply : "redis-server hung up");
  }
  const long length = reply[0] == '$' ? strtol(reply + 1, NULL, 10) : -1;
  if (length >= 0) {
    if (length > kLargestReply || fread(reply, length + 2, 1, redis->replies) != 1) {
      give_up("redis-server gave a reply of the wrong length");
    }
    reply[length + 2] = '\0';
  }
  return reply;
}

const char* ask(const Redis* redis, const char* command) {
  fprintf(redis->requests, "%s\r\n", command);
  fflush(redis->requests);
  return read_reply(redis);
}

uint64_t stop_redis(const Redis* redis) {
  uint64_t checksum = 0;
  for (const char* digit = ask(redis, "DEBUG DIGEST"); *digit != '\0'; ++digit) {
    checksum = (31 * checksum) + (unsigned char)*digit;
  }
  kill(redis->server, SIGKILL);
  waitpid(redis->server, NULL, 0);
  return checksum;
}
