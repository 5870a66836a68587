// Says where an errand runs, and one inside it, and whether signals wait meanwhile.

#include <cstdio>

#include "heapsmith/platform/errand.hpp"

namespace {

using heapsmith::signals::Held;

const char* distance(const void* outer, const void* inner) {
  return heapsmith::address_of(outer) - heapsmith::address_of(inner) < heapsmith::kPageSize ? "same"
                                                                                            : "other";
}

const char* signals() {
  return (heapsmith::signals::hold_back(0) & heapsmith::signals::mask_of(SIGINT)) != 0 ? "held" : "free";
}

}  // namespace

int main() {
  const char first = 0;
  heapsmith::Errand::insist([&](const Held&) {
    const char second = 0;
    heapsmith::Errand::insist([&](const Held&) {
      const char third = 0;
      std::printf("%s %s ", distance(&first, &second), distance(&second, &third));
    });
    std::printf("%s ", signals());
  });
  std::puts(signals());
}
