#include "process.hpp"

#include <fcntl.h>
#include <linux/capability.h>
#include <sys/statvfs.h>
#include <sys/xattr.h>
#include <unistd.h>

#include <csignal>
#include <cstdlib>
#include <system_error>

#include "heapsmith/platform/fault_cost.hpp"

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

FileRights file_rights(const std::string& path) {
  struct statvfs mount{};
  std::string capabilities(XATTR_CAPS_SZ, '\0');
  const ssize_t length =
      getxattr(path.c_str(), "security.capability", capabilities.data(), capabilities.size());
  capabilities.resize(length > 0 ? static_cast<std::size_t>(length) : 0);
  return {statvfs(path.c_str(), &mount) == 0 && (mount.f_flag & ST_NOSUID) != 0, capabilities};
}

double page_fault_seconds() { return static_cast<double>(page_fault_nanoseconds(1024, 5)) / 1e9; }

}  // namespace heapsmith::addon
