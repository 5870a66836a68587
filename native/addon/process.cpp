#include "process.hpp"

#include <fcntl.h>
#include <unistd.h>

#include <csignal>
#include <cstdlib>
#include <system_error>

#include "heapsmith/core/fault_cost.hpp"

namespace heapsmith::addon {

void fail(const std::string& what, int error) {
  throw std::system_error(error, std::generic_category(), what);
}

std::vector<char*> c_strings(const Strings& strings) {
  std::vector<char*> pointers;
  pointers.reserve(strings.size() + 1);
  for (const std::string& text : strings) {
    pointers.push_back(const_cast<char*>(text.c_str()));
  }
  pointers.push_back(nullptr);
  return pointers;
}

void replace_process(const Strings& arguments, const Strings& settings, const std::vector<int>& descriptors) {
  for (const std::string& setting : settings) {
    const std::size_t equals = setting.find('=');
    setenv(setting.substr(0, equals).c_str(), setting.substr(equals + 1).c_str(), 1);
  }
  // Undo what Node did at its start: it marks every descriptor close-on-exec and ignores two signals.
  for (const int descriptor : descriptors) {
    fcntl(descriptor, F_SETFD, 0);
  }
  std::signal(SIGPIPE, SIG_DFL);
  std::signal(SIGXFSZ, SIG_DFL);
  sigset_t none;
  sigemptyset(&none);
  pthread_sigmask(SIG_SETMASK, &none, nullptr);
  execvp(arguments.at(0).c_str(), c_strings(arguments).data());
  fail(arguments[0]);
}

double page_fault_seconds() { return static_cast<double>(page_fault_nanoseconds(1024, 5)) / 1e9; }

}  // namespace heapsmith::addon
