// What today's headers name, and RHEL 8's libraries do not export.

#include <sys/syscall.h>
#include <unistd.h>

/// libstdc++ then always counts references as if there were threads.
char __libc_single_threaded;  // NOLINT(bugprone-reserved-identifier)

// These were inline. The kernel's structure is the same as libc's.
int older_stat(const char* path, void* facts) __asm__("stat64");
int older_lstat(const char* path, void* facts) __asm__("lstat64");
int older_fstat(int file, void* facts) __asm__("fstat64");

int older_stat(const char* path, void* facts) { return (int)syscall(SYS_stat, path, facts); }
int older_lstat(const char* path, void* facts) { return (int)syscall(SYS_lstat, path, facts); }
int older_fstat(int file, void* facts) { return (int)syscall(SYS_fstat, file, facts); }

/// <iostream> names this only to ask for a libstdc++ that starts the streams by itself.
void older_streams(void) __asm__("_ZSt21ios_base_library_initv");
void older_streams(void) {}
