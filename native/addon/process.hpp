#pragma once

// The system calls that Node does not offer. Failures throw std::system_error.

#include <cerrno>
#include <string>
#include <vector>

namespace heapsmith::addon {

using Strings = std::vector<std::string>;

[[noreturn]] void fail(const std::string& what, int error = errno);

/// Ends in a null, as `exec` wants it. It is good for as long as `strings` is.
std::vector<char*> c_strings(const Strings& strings);

/// Becomes `arguments[0]`, looked up in PATH, with `settings` (KEY=value) added to the environment
/// and `descriptors` left open.
[[noreturn]] void replace_process(const Strings& arguments, const Strings& settings,
                                  const std::vector<int>& descriptors);

/// What decides, beside its mode, whether running a file gives more rights.
struct FileRights {
  bool nosuid;               ///< its mount makes the kernel ignore all that
  std::string capabilities;  ///< the bytes of `security.capability`; empty if it has none
};

FileRights file_rights(const std::string& path);

/// The time that the first write to a small page takes.
double page_fault_seconds();

}  // namespace heapsmith::addon
