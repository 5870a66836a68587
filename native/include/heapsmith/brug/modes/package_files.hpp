#pragma once

// The libraries that come with Heapsmith, found from the file that this code was loaded from.

#include <dirent.h>
#include <dlfcn.h>
#include <unistd.h>

#include <algorithm>
#include <array>
#include <climits>
#include <cstdio>
#include <cstdlib>
#include <cstring>

namespace heapsmith::brug {

using Path = std::array<char, PATH_MAX>;

/// libbrug.so or the addon, with links resolved.
[[gnu::visibility("hidden")]] inline bool find_own_file(Path& path) noexcept {
  Dl_info self{};
  return dladdr(reinterpret_cast<const void*>(&find_own_file), &self) != 0 &&
         realpath(self.dli_fname, path.data()) != nullptr;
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

/// A file in the same directory as this code, so that the two can be copied elsewhere together.
inline bool find_beside(const char* name, Path& path) noexcept {
  return find_own_file(path) && end_with(path, std::strrchr(path.data(), '/') + 1, name) &&
         access(path.data(), F_OK) == 0;
}

/// The library in the package's vendor/NAME. False where this code has been copied out of build/Release.
inline bool find_vendored(const char* name, Path& path) noexcept {
  char* end = find_own_file(path) ? std::strstr(path.data(), "/build/Release/") : nullptr;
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
