#pragma once

#include <pthread.h>

#include <csignal>
#include <initializer_list>

namespace heapsmith::signals {

/// Holds back the signals that can wait, and gives the mask to `restore`. A fault cannot: one that is
/// blocked kills the process, and sandboxes serve system calls from a handler.
inline sigset_t hold_back() noexcept {
  sigset_t most{};
  sigset_t before{};
  sigfillset(&most);
  for (const int fault : {SIGSEGV, SIGBUS, SIGILL, SIGFPE, SIGTRAP, SIGSYS}) {
    sigdelset(&most, fault);
  }
  pthread_sigmask(SIG_BLOCK, &most, &before);
  return before;
}

inline void restore(const sigset_t& mask) noexcept { pthread_sigmask(SIG_SETMASK, &mask, nullptr); }

}  // namespace heapsmith::signals
