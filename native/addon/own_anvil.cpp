#include "own_anvil.hpp"

#include <dlfcn.h>
#include <unistd.h>

#include <algorithm>
#include <cerrno>
#include <cstdio>
#include <cstdlib>
#include <memory>

#include "heapsmith/anvil.h"
#include "heapsmith/platform/kernel.hpp"
#include "heapsmith/platform/libc_functions.hpp"

#define ANVIL_FUNCTION(name) reinterpret_cast<decltype(&(name))>(find(#name))

namespace heapsmith::addon {
namespace {

void* find(const char* name) { return HEAPSMITH_LIBC(dlsym)(RTLD_DEFAULT, name); }

/// The address of `malloc` does not tell: it may be a stub in Node's own file.
bool serves_malloc() {
  auto* owns = ANVIL_FUNCTION(anvil_owns);
  void* block = std::calloc(1, 1);
  const bool serves = owns != nullptr && owns(block) != 0;
  std::free(block);
  return serves;
}

/// In memory where the kernel can, since a container may have nowhere to write.
std::FILE* open_nameless() {
  constexpr unsigned kCloseOnExec = 1;
  const auto file = static_cast<int>(syscall(kernel::kMemfdCreate, "anvil", kCloseOnExec));
  return file >= 0 ? fdopen(file, "r+") : std::tmpfile();
}

}  // namespace

std::optional<OwnAnvil> own_anvil() {
  auto* live = ANVIL_FUNCTION(anvil_live_bytes);
  Dl_info anvil{};
  if (live == nullptr || !serves_malloc() ||
      HEAPSMITH_LIBC(dladdr)(reinterpret_cast<void*>(live), &anvil) == 0) {
    return std::nullopt;
  }
  return OwnAnvil{anvil.dli_fname, live(), ANVIL_FUNCTION(anvil_kept_bytes)(),
                  ANVIL_FUNCTION(anvil_returned_bytes)()};
}

Written ask_anvil_to_write(const std::string& name) {
  auto* write = reinterpret_cast<int (*)(int)>(find(name.c_str()));
  if (write == nullptr) {
    return {kAbsent, {}};
  }
  const auto close = [](std::FILE* stream) { std::fclose(stream); };
  const std::unique_ptr<std::FILE, decltype(close)> stream(open_nameless(), close);
  if (!stream) {
    return {errno, {}};
  }
  const int file = fileno(stream.get());
  Written written{write(file), {}};
  written.bytes.resize(static_cast<std::size_t>(std::max<off_t>(lseek(file, 0, SEEK_CUR), 0)));
  if (pread(file, written.bytes.data(), written.bytes.size(), 0) != std::ssize(written.bytes)) {
    written.error = EIO;
  }
  return written;
}

int ask_anvil_to_change(const std::string& key, const std::string& value) {
  auto* set = ANVIL_FUNCTION(anvil_set);
  if (set == nullptr) {
    return kAbsent;
  }
  if (key != "trim") {
    return set(key.c_str(), value.c_str());
  }
  ANVIL_FUNCTION(anvil_trim)();
  return 0;
}

}  // namespace heapsmith::addon
