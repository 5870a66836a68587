#include "heaps.hpp"

#include <algorithm>
#include <stdexcept>
#include <string>
#include <utility>

#include "heapsmith/platform/pages.hpp"
#include "heapsmith/platform/residency.hpp"
#include "heapsmith/span/density.hpp"
#include "open_heap.hpp"

namespace heapsmith::addon {

/// Ties a block to one ArrayBuffer, whose finalizer deletes the lease. A block that is resized or freed
/// leaves its lease empty, so a late finalizer spares whatever has the address by then.
struct Lease {
  SharedHeap heap;
  void* block;
  std::size_t size;

  void* end() {
    heap->leases.erase(block);
    heap->live_bytes -= size;
    return std::exchange(block, nullptr);
  }

  void free() {
    if (block != nullptr) {
      heap->driver.free(heap->driver.heap, end());
    }
  }
};

namespace {

/// Gives [ArrayBuffer, address]. V8 counts the buffer's length as external memory by itself.
Napi::Value lend(Napi::Env env, const SharedHeap& heap, void* block, std::size_t size) {
  auto* lease = new Lease{heap, block, size};
  heap->leases[block] = lease;
  heap->live_bytes += size;
  heap->peak_bytes = std::max(heap->peak_bytes, heap->live_bytes);
  const auto finalize = [](napi_env, void*, void* hint) {
    static_cast<Lease*>(hint)->free();
    delete static_cast<Lease*>(hint);
  };
  napi_value buffer = nullptr;
  if (napi_create_external_arraybuffer(env, block, size, finalize, lease, &buffer) != napi_ok) {
    // It fails while a worker is being terminated, and may or may not have run the finalizer by then.
    if (const auto found = heap->leases.find(block); found != heap->leases.end()) {
      found->second->free();
      lease->heap.reset();
    }
    throw Napi::Error::New(env);
  }
  Napi::Array result = Napi::Array::New(env, 2);
  result[0U] = Napi::Value(env, buffer);
  result[1U] = Napi::Number::New(env, static_cast<double>(address_of(block)));
  return result;
}

/// Null if the program has moved the contents to another ArrayBuffer, which then owns the block.
Lease* lease_of(const Napi::CallbackInfo& info) {
  return info[1].As<Napi::ArrayBuffer>().IsDetached() ? nullptr
                                                      : heap_in(info[0])->leases.at(address_in(info[2]));
}

Napi::Value js_open_heap(const Napi::CallbackInfo& info) {
  const std::string driver = info[0].As<Napi::String>();
  const std::string source = info[1].As<Napi::String>();
  SharedHeap heap;
  try {
    if (driver == "brug") {
      const auto options = info[2].As<Napi::Object>();
      brug::Settings settings;
      const auto read = [&](const char* name, auto& field) {
        field = options.Has(name) ? size_in(options.Get(name)) : field;
      };
      read("switchPoint", settings.switch_point);
      read("counterThreshold", settings.counter_threshold);
      read("hugePages", settings.huge_pages);
      read("cacheSize", settings.cache_size);
      read("cacheAgeMs", settings.cache_age_ms);
      heap = std::make_shared<OpenHeap>(drivers::open_brug(source, settings), true);
    } else if (driver == "jeff") {
      const auto options = info[2].As<Napi::Object>();
      const auto variant = static_cast<jeff_variant>(size_in(options.Get("variant")));
      heap = std::make_shared<OpenHeap>(drivers::open_pinned_jeff(variant, size_in(options.Get("capacity"))),
                                        false);
    } else {
      heap = std::make_shared<OpenHeap>(
          driver == "library" ? drivers::open_library(source) : drivers::open_composed(source), false);
    }
  } catch (const std::exception& error) {
    throw Napi::Error::New(info.Env(), error.what());
  }
  return Napi::External<SharedHeap>::New(info.Env(), new SharedHeap(heap),
                                         [](Napi::Env, SharedHeap* owned) { delete owned; });
}

Napi::Value js_allocate(const Napi::CallbackInfo& info) {
  const SharedHeap& heap = heap_in(info[0]);
  const std::size_t size = size_in(info[1]);
  const auto allocate = info[2].As<Napi::Boolean>() ? heap->driver.malloc_zeroed : heap->driver.malloc;
  void* block = allocate(heap->driver.heap, std::max(size, kMallocAlignment));
  return block != nullptr ? lend(info.Env(), heap, block, size) : info.Env().Undefined();
}

/// Reading a page that is not there costs a fault, and writing to it afterwards another. Such a page may be
/// in swap, and so is discarded; but only Brug's own mappings are known to be private, and to read as zero
/// after that.
void clear(std::byte* start, std::size_t length, bool is_private) {
  constexpr std::size_t kWindow = pages::kResidencyWindow;
  for (std::byte* end = start + length; start < end;) {
    const std::size_t part = std::min<std::size_t>(1 + padding_to(start + 1, kWindow), end - start);
    if (!is_private || part < kWindow || pages::count_resident(start, part) != 0 ||
        !pages::discard(start, part)) {
      span::zero_sparingly(start, part);
    }
    start += part;
  }
}

/// Brings the pages of a Uint8Array in with one call, in place of a fault for each. It changes no byte.
void js_populate(const Napi::CallbackInfo& info) {
  auto bytes = info[0].As<Napi::Uint8Array>();
  const std::size_t lead = address_of(bytes.Data()) % page_size();
  pages::advise(bytes.Data() - lead, lead + bytes.ByteLength(), pages::Advice::populate);
}

/// No JavaScript runs between the move and the detaching.
Napi::Value js_resize(const Napi::CallbackInfo& info) {
  const SharedHeap& heap = heap_in(info[0]);
  Lease* lease = lease_of(info);
  const std::size_t size = size_in(info[3]);
  if (lease == nullptr) {
    return info.Env().Null();
  }
  void* moved = heap->driver.resize(heap->driver.heap, lease->block, std::max(size, kMallocAlignment));
  if (moved == nullptr) {
    return info.Env().Undefined();
  }
  if (size > lease->size && info[4].As<Napi::Boolean>()) {
    const bool mapped = heap->brug != nullptr && heap->brug->owner(moved) == brug::Mode::mremap;
    clear(static_cast<std::byte*>(moved) + lease->size, size - lease->size, mapped);
  }
  lease->end();
  static_cast<void>(napi_detach_arraybuffer(info.Env(), info[1]));
  return lend(info.Env(), heap, moved, size);
}

void js_free(const Napi::CallbackInfo& info) {
  if (Lease* lease = lease_of(info)) {
    lease->free();
    info[1].As<Napi::ArrayBuffer>().Detach();
  }
}

void js_trim(const Napi::CallbackInfo& info) { heap_in(info[0])->driver.trim(heap_in(info[0])->driver.heap); }

Napi::Value js_usage(const Napi::CallbackInfo& info) {
  Napi::Object usage = Napi::Object::New(info.Env());
  usage["liveBlocks"] = static_cast<double>(heap_in(info[0])->leases.size());
  usage["liveBytes"] = static_cast<double>(heap_in(info[0])->live_bytes);
  usage["peakBytes"] = static_cast<double>(heap_in(info[0])->peak_bytes);
  if (const heapsmith_driver& driver = heap_in(info[0])->driver; driver.usage != nullptr) {
    std::size_t kept = 0;
    std::size_t returned = 0;
    driver.usage(driver.heap, &kept, &returned);
    usage["keptBytes"] = static_cast<double>(kept);
    usage["returnedBytes"] = static_cast<double>(returned);
  }
  return usage;
}

}  // namespace

void export_heaps(Napi::Env env, Napi::Object exports) {
  exports["openHeap"] = Napi::Function::New(env, js_open_heap);
  exports["allocate"] = Napi::Function::New(env, js_allocate);
  exports["resize"] = Napi::Function::New(env, js_resize);
  exports["populate"] = Napi::Function::New(env, js_populate);
  exports["free"] = Napi::Function::New(env, js_free);
  exports["trim"] = Napi::Function::New(env, js_trim);
  exports["usage"] = Napi::Function::New(env, js_usage);
  export_brug_controls(env, exports);
}

}  // namespace heapsmith::addon
