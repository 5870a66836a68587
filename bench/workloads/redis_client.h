#pragma once

// A redis-server of a workload's own, on a private socket, and one connection to it.

#include <stdint.h>
#include <stdio.h>
#include <sys/types.h>

enum { kLargestReply = 40 * 1024 };

typedef struct {
  pid_t server;
  FILE* requests;
  FILE* replies;
} Redis;

/// Starts it in a new directory under `directory`. It inherits this process's allocator, and dies with it.
Redis start_redis(const char* directory);

/// Reads one reply, which lasts until the next. Gives up on an error.
const char* read_reply(const Redis* redis);

/// Sends one command, with any that are waiting before it, and reads one reply.
const char* ask(const Redis* redis, const char* command);

/// Stops the server, and gives its own digest of its data.
uint64_t stop_redis(const Redis* redis);
