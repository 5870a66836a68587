#include "child.hpp"

#include <fcntl.h>
#include <poll.h>
#include <spawn.h>
#include <sys/mman.h>
#include <sys/socket.h>
#include <sys/wait.h>
#include <unistd.h>

#include <algorithm>
#include <array>
#include <cerrno>
#include <csignal>
#include <list>
#include <utility>

#include "../launcher/lifeline.h"
#include "heapsmith/platform/kernel.hpp"

namespace heapsmith::addon {
namespace {

/// `POSIX_SPAWN_SETSID`, which headers before glibc 2.26 lack. Node needs a later one to run.
constexpr int kNewSession = 0x80;

/// A replay prints about 2 MiB; of more than this, only the end is kept.
constexpr off_t kMostKept = off_t{8} << 20;
/// Ending takes milliseconds, unless the command cannot be killed; that must not hold up an exit for ever.
constexpr int kPatienceMs = 5000;
/// MFD_CLOEXEC.
constexpr unsigned kCloseOnExec = 1;

class Descriptor {
 public:
  explicit Descriptor(int number = -1) : number_(number) {}
  Descriptor(const Descriptor&) = delete;
  Descriptor& operator=(const Descriptor&) = delete;
  ~Descriptor() { close(number_); }

  [[nodiscard]] int number() const { return number_; }
  void adopt(int number) { close(std::exchange(number_, number)); }

 private:
  int number_;
};

/// A file in memory. Unlike a pipe it needs no reader, so nothing of ours runs beside a timed process.
class Capture : public Descriptor {
 public:
  Capture() : Descriptor(static_cast<int>(syscall(kernel::kMemfdCreate, "heapsmith", kCloseOnExec))) {
    if (number() < 0) {
      fail("memfd_create");
    }
  }

  [[nodiscard]] std::string text() const {
    const off_t end = std::max<off_t>(lseek(number(), 0, SEEK_END), 0);
    const off_t start = std::max<off_t>(end - kMostKept, 0);
    std::string text(static_cast<std::size_t>(end - start), '\0');
    text.resize(
        static_cast<std::size_t>(std::max<ssize_t>(pread(number(), text.data(), text.size(), start), 0)));
    return text;
  }
};

using Captures = std::array<Capture, 3>;

pid_t spawn(const Strings& arguments, const Strings& environment, const Captures& captures, int lifeline) {
  const std::vector<char*> argv = c_strings(arguments);
  const std::vector<char*> envp = c_strings(environment);

  posix_spawn_file_actions_t files;
  posix_spawn_file_actions_init(&files);
  posix_spawn_file_actions_addopen(&files, STDIN_FILENO, "/dev/null", O_RDONLY, 0);
  for (int target = STDOUT_FILENO; const Capture& capture : captures) {
    posix_spawn_file_actions_adddup2(&files, capture.number(), target++);
  }
  posix_spawn_file_actions_adddup2(&files, lifeline, kLifeline);
  posix_spawnattr_t attributes;
  posix_spawnattr_init(&attributes);
  sigset_t signals;
  sigemptyset(&signals);
  sigaddset(&signals, SIGTERM);
  posix_spawnattr_setsigmask(&attributes, &signals);
  sigfillset(&signals);
  posix_spawnattr_setsigdefault(&attributes, &signals);
  // With no terminal, a prompt fails at once, Ctrl-Z spoils no timing, and a kill of our group spares the
  // child for its cleaning up.
  posix_spawnattr_setflags(&attributes, POSIX_SPAWN_SETSIGMASK | POSIX_SPAWN_SETSIGDEF | kNewSession);

  pid_t child = 0;
  const int error =
      posix_spawn(&child, arguments.at(0).c_str(), &files, &attributes, argv.data(), envp.data());
  posix_spawnattr_destroy(&attributes);
  posix_spawn_file_actions_destroy(&files);
  if (error != 0) {
    fail(arguments[0], error);
  }
  return child;
}

std::array<int, 2> socket_pair() {
  std::array<int, 2> ends{};
  if (socketpair(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC, 0, ends.data()) != 0) {
    fail("socketpair");
  }
  return ends;
}

class Child {
 public:
  Child(const Strings& arguments, const Strings& environment) {
    const std::array<int, 2> ends = socket_pair();
    lifeline_.adopt(ends[0]);
    const Descriptor theirs(ends[1]);
    id_ = spawn(arguments, environment, captures_, theirs.number());
  }

  [[nodiscard]] pid_t id() const { return id_; }
  [[nodiscard]] int lifeline() const { return lifeline_.number(); }
  [[nodiscard]] Output output() const {
    return {captures_[0].text(), captures_[1].text(), captures_[2].text()};
  }

  /// Only this reaps the child, so until then its ID cannot pass to another process.
  void end() const {
    shutdown(lifeline(), SHUT_WR);
    kill(id_, SIGTERM);
    pollfd gone{.fd = lifeline(), .events = POLLIN, .revents = 0};
    int ready = poll(&gone, 1, kPatienceMs);
    while (ready < 0 && errno == EINTR) {
      ready = poll(&gone, 1, kPatienceMs);
    }
    while (waitpid(id_, nullptr, ready > 0 ? 0 : WNOHANG) < 0 && errno == EINTR) {
    }
  }

 private:
  Captures captures_;
  Descriptor lifeline_;
  pid_t id_ = 0;
};

/// Node runs no cleanup hook on `process.exit()`, and no JavaScript on `worker.terminate()`. Both destroy a
/// thread's own variables.
class Children {
 public:
  Children() = default;
  Children(const Children&) = delete;
  Children& operator=(const Children&) = delete;
  ~Children() {
    for (const Child& child : newest_first_) {
      child.end();
    }
  }

  int start(const Strings& arguments, const Strings& environment) {
    return newest_first_.emplace_front(arguments, environment).id();
  }

  Output end(int id) {
    const auto child = find(id);
    std::list<Child> ended;
    ended.splice(ended.end(), newest_first_, child);
    child->end();
    return child->output();
  }

  std::list<Child>::iterator find(int id) {
    const auto child = std::ranges::find(newest_first_, id, &Child::id);
    if (child == newest_first_.end()) {
      fail("process " + std::to_string(id), ECHILD);
    }
    return child;
  }

 private:
  std::list<Child> newest_first_;
};

thread_local Children children;

}  // namespace

int start_child(const Strings& arguments, const Strings& environment) {
  return children.start(arguments, environment);
}

int watch_child(int id) {
  const int copy = fcntl(children.find(id)->lifeline(), F_DUPFD_CLOEXEC, 0);
  if (copy < 0) {
    fail("dup");
  }
  return copy;
}

Output end_child(int id) { return children.end(id); }

}  // namespace heapsmith::addon
