#pragma once

#include <napi.h>

namespace heapsmith::addon {

/// Heaps and their blocks. See `Addon` in lib/addon.ts.
void export_heaps(Napi::Env env, Napi::Object exports);

/// Memory that grows without moving.
void export_reservations(Napi::Env env, Napi::Object exports);

/// What only Brug's heaps have.
void export_brug_controls(Napi::Env env, Napi::Object exports);

/// The class under `CompactingHeap`. See lib/heap/native-compacting.ts.
void export_compacting_heap(Napi::Env env, Napi::Object exports);

}  // namespace heapsmith::addon
