#pragma once

// The kernel's numbers that are newer than Linux 3.10, whose headers a build may have. An older kernel
// refuses each of them, and whoever asks does without.

#include <sys/syscall.h>

#include <cstdint>

#include "heapsmith/platform/processor.hpp"

namespace heapsmith::kernel {

// System calls.
inline constexpr long kSeccomp = processor::kIsArm ? 277 : 317;
inline constexpr long kMemfdCreate = processor::kIsArm ? 279 : 319;
inline constexpr long kMembarrier = processor::kIsArm ? 283 : 324;
inline constexpr long kMlock2 = processor::kIsArm ? 284 : 325;
inline constexpr long kClone3 = 435;
inline constexpr long kCloseRange = 436;
inline constexpr long kLandlockRestrictSelf = 446;

// Of `membarrier`, Linux 4.14.
inline constexpr int kFenceOwnThreads = 8;
inline constexpr int kRegisterForFences = 16;

// Of `prctl`.
inline constexpr int kGetHugePagesOff = 42;
inline constexpr int kAmbientCapabilities = 47;

// Of `seccomp`.
inline constexpr unsigned kSetStrictMode = 0;
inline constexpr unsigned kSetFilter = 1;
inline constexpr long kNewListener = 8;
inline constexpr std::uint32_t kLogCall = 0x7FFC0000;
inline constexpr std::uint32_t kActionBits = 0xFFFF0000;

// Of `madvise`, `mmap` and `mremap`.
inline constexpr int kWipeOnFork = 18;
inline constexpr int kKeepOnFork = 19;
inline constexpr int kRemoveGuards = 103;
inline constexpr int kFixedIfFree = 0x100000;
inline constexpr int kKeepOldMapping = 4;

inline constexpr long kDeadlinePolicy = 6;

}  // namespace heapsmith::kernel
