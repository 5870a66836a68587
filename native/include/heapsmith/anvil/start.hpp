#pragma once

#include <sys/auxv.h>

#include "heapsmith/anvil.hpp"
#include "heapsmith/anvil/settings.hpp"

namespace heapsmith::anvil {

/// Reads the settings, and gives `AnvilHeap` those that are its own. Requires that no other thread is using
/// it.
inline Settings start(char** environment) noexcept {
  // Whoever runs a setuid program that links Anvil must not change how it behaves.
  const Settings settings =
      variables::read(getauxval(AT_SECURE) == 0 ? environment : nullptr, "anvil", "ANVIL_", kVariables);
  AnvilHeap::slots().set_retention(settings.retention());
  ShardChoice::set_processors(settings.processors);
  AnvilHeap::slots().use_huge_pages(settings.huge_pages);
  // Only who has asked both for no helper and for a long period gets to keep the surplus.
  if (settings.background != Background::off || settings.warm_ms <= Retention().warm_ms) {
    Backlog::expect_attention();
  }
  return settings;
}

}  // namespace heapsmith::anvil
