#pragma once

// The Anvil that Node itself runs under, if any, through the functions of anvil.h.

#include <cstddef>
#include <optional>
#include <string>

namespace heapsmith::addon {

/// In place of an error number, where there is no such function.
inline constexpr int kAbsent = -1;

struct OwnAnvil {
  std::string path;
  std::size_t live;
  std::size_t kept;
  std::size_t returned;
};

/// Nothing unless it is `malloc`.
std::optional<OwnAnvil> own_anvil();

struct Written {
  int error = 0;
  std::string bytes;
};

/// What the function of that name writes to a file.
Written ask_anvil_to_write(const std::string& name);

/// The key `trim` needs no value. Gives 0, or an error number.
int ask_anvil_to_change(const std::string& key, const std::string& value);

}  // namespace heapsmith::addon
