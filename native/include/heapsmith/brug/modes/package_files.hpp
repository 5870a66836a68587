#pragma once

// The libraries that come with Heapsmith, found from the file that this code was loaded from.

#include <dirent.h>

#include <algorithm>
#include <array>
#include <climits>
#include <cstdio>
#include <cstdlib>
#include <cstring>

#include "heapsmith/platform/first_objects.hpp"

namespace heapsmith::brug {

using Path = std::array<char, PATH_MAX>;

/// libbrug.so or the addon, with links resolved.
[[gnu::visibility("hidden")]] inline bool find_own_file(Path& path) noexcept {
  return realpath(FirstObjects::where(is_this_library).path(), path.data()) != nullptr;
}

/// Writes `name` over the end of the path, from `place` on. False if it does not fit.
inline bool end_with(Path& path, char* place, const char* name) noexcept {
  const std::size_t bytes = std::strlen(name) + 1;
  const bool fits = bytes <= static_cast<std::size_t>(path.end() - place);
  if (fits) {
    std::memcpy(place, name, bytes);
  }
  return fits;
}

/// For code that has been linked into a program: a file in the build/Release of the package that it came
/// from.
inline constinit const char* linked_from = nullptr;

/// The library in the package's vendor/NAME. False where this code has been copied out of build/Release.
inline bool find_vendored(const char* name, Path& path) noexcept {
  const bool found_self =
      linked_from != nullptr ? end_with(path, path.data(), linked_from) : find_own_file(path);
  char* end = found_self ? std::strstr(path.data(), "/build/Release/") : nullptr;
  if (end == nullptr) {
    return false;
  }
  const auto room = static_cast<std::size_t>(path.end() - end);
  end += std::min<std::size_t>(std::snprintf(end, room, "/vendor/%s/", name), room - 1);
  DIR* directory = opendir(path.data());
  if (directory == nullptr) {
    return false;
  }
  const dirent* entry = readdir(directory);
  while (entry != nullptr && std::strncmp(entry->d_name, "lib", 3) != 0) {
    entry = readdir(directory);
  }
  const bool found = entry != nullptr && end_with(path, end, entry->d_name);
  closedir(directory);
  return found;
}

}  // namespace heapsmith::brug
