// A reservation is a long range of addresses whose start becomes memory on demand, so it grows without
// moving. Every ArrayBuffer over it stays good, and the last one to be collected unmaps it.

#include <sys/mman.h>
#include <sys/resource.h>

#include <cstddef>
#include <memory>

#include "heaps.hpp"
#include "heapsmith/platform/pages.hpp"
#include "open_heap.hpp"

namespace heapsmith::addon {
namespace {

struct Reservation {
  std::shared_ptr<void> mapping;
  void* start;  ///< on a huge-page boundary
  std::size_t most;
};

/// Under a limit on addresses, the rest of the program may need them.
bool addresses_are_free() {
  rlimit limit{};
  return getrlimit(RLIMIT_AS, &limit) == 0 && limit.rlim_cur == RLIM_INFINITY;
}

Napi::Value js_reserve(const Napi::CallbackInfo& info) {
  const std::size_t most = size_in(info[0]);
  std::size_t span = align_up(most, kHugePageSize) + kHugePageSize;
  void* start =
      addresses_are_free() ? mmap(nullptr, span, PROT_NONE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0) : MAP_FAILED;
  if (start == MAP_FAILED) {
    return info.Env().Undefined();
  }
  const std::shared_ptr<void> mapping(start, [span](void* mapped) { munmap(mapped, span); });
  madvise(start, span, MADV_HUGEPAGE);
  std::align(kHugePageSize, most, start, span);
  return Napi::External<Reservation>::New(info.Env(), new Reservation{mapping, start, most},
                                          [](Napi::Env, Reservation* owned) { delete owned; });
}

Napi::Value js_commit(const Napi::CallbackInfo& info) {
  const Reservation& reservation = *info[0].As<Napi::External<Reservation>>().Data();
  const std::size_t size = size_in(info[1]);
  if (size > reservation.most ||
      mprotect(reservation.start, align_up(size, kHugePageSize), PROT_READ | PROT_WRITE) != 0) {
    return info.Env().Undefined();
  }
  const auto finalize = [](napi_env, void*, void* share) { delete static_cast<Reservation*>(share); };
  napi_value buffer = nullptr;
  // It fails while a worker is being terminated, and may have run the finalizer by then; so the share stays.
  if (napi_create_external_arraybuffer(info.Env(), reservation.start, size, finalize,
                                       new Reservation(reservation), &buffer) != napi_ok) {
    throw Napi::Error::New(info.Env());
  }
  return {info.Env(), buffer};
}

/// Gives the memory back now. The addresses stay, so that no ArrayBuffer dangles.
void js_release(const Napi::CallbackInfo& info) {
  const Reservation& reservation = *info[0].As<Napi::External<Reservation>>().Data();
  madvise(reservation.start, reservation.most, MADV_DONTNEED);
}

}  // namespace

void export_reservations(Napi::Env env, Napi::Object exports) {
  exports["reserve"] = Napi::Function::New(env, js_reserve);
  exports["commit"] = Napi::Function::New(env, js_commit);
  exports["release"] = Napi::Function::New(env, js_release);
}

}  // namespace heapsmith::addon
