#include "resident.h"

#include <dirent.h>
#include <fcntl.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include "tree.h"

enum {
  kPageSize = 4096,
  kKiB = 1024,
  /// `status` lists the groups first, and there may be a few thousand.
  kTextSize = 32768,
  /// Fields of `stat`, and the kernel's PF_FORKNOEXEC.
  kFlagsField = 9,
  kFaultsField = 10,
  kForkedFlag = 0x40,
  /// Less than this share of the memory, or of the doubt, does not matter.
  kSlight = 8,
};

struct Account {
  pid_t id;      ///< 0 for a process that does not count
  pid_t thread;  ///< through which its memory is read
  bool forked;   ///< and has run no other program since
  size_t anonymous;
  size_t file;
  size_t shared;
  size_t overlap;  ///< the anonymous bytes that count in other processes
  long copied;     ///< the bytes of its faults, less those that it has: it rises as shared pages are copied
  long copied_before;  ///< the same when `overlap` was set
  size_t share;        ///< of its anonymous bytes, in the walk under way
};

static struct {
  struct Account* accounts;  ///< in the order of the tree
  size_t count;
  size_t more_shared;   ///< the shared memory beyond that of the process with the most
  size_t maybe_shared;  ///< the most that that could have been, at the last walk
  size_t doubt;
} books;

static size_t larger(size_t one, size_t other) { return one > other ? one : other; }
static size_t smaller(size_t one, size_t other) { return one < other ? one : other; }

/// Empty where the file cannot be read.
static const char* read_text(pid_t process, const char* name, char text[static kTextSize]) {
  snprintf(text, kTextSize, "/proc/%d/%s", process, name);
  const int file = open(text, O_RDONLY | O_CLOEXEC);
  const ssize_t length = file >= 0 ? read(file, text, kTextSize - 1) : 0;
  text[length > 0 ? length : 0] = '\0';
  if (file >= 0) {
    close(file);
  }
  return text;
}

static size_t bytes_after(const char* text, const char* label) {
  const char* found = strstr(text, label);
  return found != NULL ? kKiB * strtoul(found + strlen(label), NULL, 10) : 0;
}

/// The kernel keeps a count of this, so reading it takes no lock that the process needs.
static size_t resident_bytes(pid_t process) {
  char text[kTextSize];
  const char* second = strchr(read_text(process, "statm", text), ' ');
  return second != NULL ? kPageSize * strtoul(second, NULL, 10) : 0;
}

/// Where `main` has left by `pthread_exit`, only the other threads show the memory.
static pid_t live_thread_of(pid_t process) {
  char path[32];
  snprintf(path, sizeof path, "/proc/%d/task", process);
  DIR* threads = opendir(path);
  pid_t found = process;
  for (const struct dirent* entry = NULL;
       threads != NULL && found == process && (entry = readdir(threads)) != NULL;) {
    const pid_t thread = (pid_t)strtol(entry->d_name, NULL, 10);
    found = thread > 0 ? thread : found;
  }
  if (threads != NULL) {
    closedir(threads);
  }
  return found;
}

static unsigned long field_of(const char* stat, int wanted) {
  const char* field = strrchr(stat, ')');
  for (int number = 2; field != NULL && number < wanted; ++number) {
    field = strchr(field + 1, ' ');
  }
  return field != NULL ? strtoul(field, NULL, 10) : 0;
}

static struct Account read_account(pid_t process) {
  char text[kTextSize];
  read_text(process, "stat", text);
  struct Account account = {.thread = process, .forked = (field_of(text, kFlagsField) & kForkedFlag) != 0};
  const size_t faulted = kPageSize * field_of(text, kFaultsField);
  if (strstr(read_text(process, "status", text), "\nRssAnon:") == NULL) {
    account.thread = live_thread_of(process);
    read_text(account.thread, "status", text);
  }
  account.anonymous = bytes_after(text, "\nRssAnon:");
  account.file = bytes_after(text, "\nRssFile:");
  account.shared = bytes_after(text, "\nRssShmem:");
  account.copied = (long)faulted - (long)account.anonymous;
  account.id = account.anonymous + account.file > 0 ? process : 0;
  return account;
}

/// As the child of a `vfork` is. That of a `fork` starts with hardly any of its parent's pages of files.
static bool is_in_memory_of(const struct Account* child, const struct Account* parent) {
  const size_t apart =
      larger(child->anonymous, parent->anonymous) - smaller(child->anonymous, parent->anonymous);
  return child->forked && child->file == parent->file && apart <= parent->anonymous / kSlight;
}

/// A process that has run another program since is a new one.
static const struct Account* last_account_of(const struct Account* now) {
  for (size_t index = 0; now->id != 0 && index < books.count; ++index) {
    if (books.accounts[index].id == now->id && books.accounts[index].forked == now->forked) {
      return &books.accounts[index];
    }
  }
  return NULL;
}

static void carry_over(struct Account* account, const struct Account* parent) {
  const struct Account* last = last_account_of(account);
  if (last != NULL) {
    account->overlap = last->overlap;
    account->copied_before = last->copied_before;
  } else if (account->forked) {
    const struct Account* parent_before = last_account_of(parent);
    account->overlap = smaller(
        account->anonymous, larger(parent->anonymous, parent_before != NULL ? parent_before->anonymous : 0));
    account->copied_before = -(long)account->overlap;
  } else {
    account->copied_before = account->copied;
  }
}

static struct Reading add_up(void) {
  struct Account most = {0};
  size_t own = 0;
  size_t all = 0;
  size_t overlap = 0;
  size_t doubt = 0;
  size_t with_shared = 0;
  size_t all_shared = 0;
  bool any_forked = false;
  for (const struct Account* each = books.accounts; each < books.accounts + books.count; ++each) {
    if (each->id != 0) {
      own += each->anonymous - smaller(each->overlap, each->anonymous);
      all += each->anonymous + each->file + each->shared;
      overlap += each->overlap;
      doubt += each->copied > each->copied_before ? (size_t)(each->copied - each->copied_before) : 0;
      with_shared += each->shared > 0 ? 1 : 0;
      all_shared += each->shared;
      any_forked = any_forked || each->forked;
      most.anonymous = larger(most.anonymous, each->anonymous);
      most.file = larger(most.file, each->file);
      most.shared = larger(most.shared, each->shared);
    }
  }
  const size_t anonymous = any_forked ? larger(own, most.anonymous) : own;
  const size_t bytes = anonymous + most.file + most.shared + (with_shared > 1 ? books.more_shared : 0);
  // New shared memory in several processes may be the same memory, or each one's own.
  const size_t unwalked = all_shared - smaller(all_shared, most.shared + books.maybe_shared);
  doubt += unwalked;
  overlap += unwalked;
  const bool stopped = doubt <= books.doubt + (doubt / kSlight);
  books.doubt = doubt;
  return (struct Reading){bytes, any_forked || with_shared > 1 ? all : 0,
                          stopped && smaller(doubt, overlap) > bytes / kSlight};
}

static struct Reading count_several(const struct Tree* tree, size_t first) {
  struct Account* accounts = calloc(tree->count, sizeof *accounts);
  if (accounts == NULL) {
    return (struct Reading){0};
  }
  bool any_forked = false;
  for (size_t index = first; index < tree->count; ++index) {
    struct Account* account = &accounts[index];
    const struct Account* parent = &accounts[tree->processes[index].parent];
    *account = read_account(tree->processes[index].id);
    account->id = is_in_memory_of(account, parent) ? 0 : account->id;
    carry_over(account, parent);
    any_forked = any_forked || (account->id != 0 && account->forked);
  }
  for (size_t index = first; !any_forked && index < tree->count; ++index) {
    accounts[index].overlap = 0;
  }
  free(books.accounts);
  books.accounts = accounts;
  books.count = tree->count;
  return add_up();
}

struct Reading count_memory(unsigned generations_skipped) {
  const struct Tree tree = list_tree();
  size_t first = 0;
  while (first < tree.count && tree.processes[first].generation <= generations_skipped) {
    ++first;
  }
  struct Reading reading = {0};
  if (first + 1 < tree.count) {
    reading = count_several(&tree, first);
  } else {
    if (first < tree.count) {
      const pid_t only = tree.processes[first].id;
      reading.bytes = resident_bytes(only);
      reading.bytes = reading.bytes > 0 ? reading.bytes : resident_bytes(live_thread_of(only));
    }
    books.count = 0;
  }
  free(tree.processes);
  return reading;
}

/// Sets `share`, and gives its share of the shared memory. A process that may not be read keeps its counts.
static size_t walk(struct Account* account) {
  char text[kTextSize];
  read_text(account->thread, "smaps_rollup", text);
  if (strstr(text, "\nPss_Anon:") != NULL) {
    account->share = bytes_after(text, "\nPss_Anon:");
    return bytes_after(text, "\nPss_Shmem:");
  }
  // Before Linux 5.3 there is only the share of all pages.
  account->share = text[0] != '\0' ? bytes_after(text, "\nPss:")
                                   : account->anonymous - smaller(account->overlap, account->anonymous);
  return 0;
}

size_t walk_memory(void) {
  struct Account* const end = books.accounts + books.count;
  size_t shared = 0;
  size_t most_shared = 0;
  size_t all_shared = 0;
  for (struct Account* each = books.accounts; each < end; ++each) {
    shared += each->id != 0 ? walk(each) : 0;
    most_shared = larger(most_shared, each->id != 0 ? each->shared : 0);
    all_shared += each->id != 0 ? each->shared : 0;
  }
  // Where one has left, its pages have passed to the others, and may have been counted twice.
  for (const struct Account* each = books.accounts; each < end; ++each) {
    const struct Account now = each->id != 0 ? read_account(each->id) : *each;
    if (now.id != each->id || now.forked != each->forked) {
      return add_up().bytes;
    }
  }
  for (struct Account* each = books.accounts; each < end; ++each) {
    each->overlap = each->anonymous - smaller(each->share, each->anonymous);
    each->copied_before = each->copied;
  }
  books.maybe_shared = all_shared - most_shared;
  books.more_shared = shared - smaller(shared, most_shared);
  return add_up().bytes;
}
