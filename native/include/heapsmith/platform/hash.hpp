#pragma once

#include <cstdint>

namespace heapsmith {

/// One step of the FNV hash: the digest of what `digest` stands for, followed by `word`.
constexpr std::uint64_t hash_step(std::uint64_t digest, std::uint64_t word) noexcept {
  constexpr std::uint64_t kFnvPrime = 0x100000001b3;
  return (digest * kFnvPrime) ^ word;
}

}  // namespace heapsmith
