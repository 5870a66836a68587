#pragma once

#include "churn.hpp"

namespace general {

/// A source of aligned blocks: mostly for vectors and cache lines, and some of whole pages for direct I/O.
struct Aligned {
  Sizes objects = mixed_sizes();
  Sizes buffers = medium_sizes();
  mutable std::size_t misaligned = 0;

  Block operator()(Random& random) const {
    static constexpr std::array<std::size_t, 8> kAlignments{32, 32, 64, 64, 64, 64, 128, 256};
    const bool pages = random.under(64) == 0;
    const std::size_t alignment = pages ? 4 * kKiB : kAlignments[random.under(kAlignments.size())];
    std::size_t size = (pages ? buffers : objects).draw(random);
    void* memory = nullptr;
    if (pages || random.under(2) == 0) {
      size = (size + alignment - 1) & ~(alignment - 1);
      memory = std::aligned_alloc(alignment, size);
    } else if (posix_memalign(&memory, alignment, size) != 0) {
      give_up("posix_memalign failed");
    }
    // The compiler would take the alignment on trust.
    const volatile auto address = reinterpret_cast<std::uintptr_t>(memory);
    misaligned += (address & (alignment - 1)) != 0 ? 1 : 0;
    return fill(memory, size, random);
  }
};

/// Misaligned blocks are reported, and not fatal: mimalloc 2.0.9 gives some, and would have no time to
/// compare.
inline Checksum aligned_churn(std::size_t live, std::size_t count) {
  const Aligned source;
  const Checksum checksum = churn(source, live, count);
  add_figure("misalignedBlocks", static_cast<double>(source.misaligned));
  return checksum;
}

}  // namespace general
