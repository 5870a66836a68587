#pragma once

// A JVM writes its perf map only on request, and has one name there for all that it interprets. So the
// methods are read from the JVM itself, by the tables of its own layout that HotSpot exports for debuggers.

#include <algorithm>
#include <array>
#include <cstdint>
#include <cstring>
#include <string_view>
#include <utility>

#include "heapsmith/platform/loaded_objects.hpp"
#include "heapsmith/platform/message.hpp"
#include "heapsmith/trace/format.hpp"
#include "heapsmith/trace/readable.hpp"

namespace heapsmith::trace {

/// Tells which method a frame of HotSpot's is in. Requires frames of the calling thread, so that the code and
/// the method stay as they are. Not thread-safe.
class JavaMethods {
 public:
  [[nodiscard]] bool are_known() const noexcept { return are_known_; }

  /// Requires that the JVM has started.
  void learn(const LoadedObject& jvm) noexcept {
    const auto exported = [&](std::string_view table, std::string_view part) {
      BasicMessage<64> name;
      const void* found = jvm.find((name << "gHotSpotVM" << table << part).text());
      return found != nullptr ? at(address_of(found)) : 0;
    };
    const auto for_each_entry = [&](std::string_view table, auto visit) {
      const std::uint64_t type = exported(table, "EntryTypeNameOffset");
      const std::uint64_t stride = exported(table, "EntryArrayStride");
      for (std::uint64_t entry = exported(table, "s"); entry != 0 && stride != 0 && at(entry + type) != 0;
           entry += stride) {
        visit(entry, std::string_view(at<const char*>(entry + type)));
      }
    };
    const std::uint64_t field = exported("Struct", "EntryFieldNameOffset");
    const std::array places{exported("Struct", "EntryOffsetOffset"),
                            exported("Struct", "EntryAddressOffset")};
    const std::uint64_t is_static = exported("Struct", "EntryIsStaticOffset");
    for_each_entry("Struct", [&](std::uint64_t entry, std::string_view type) {
      take(type, at<const char*>(entry + field), at(entry + places[at<int>(entry + is_static) != 0 ? 1 : 0]));
    });
    const std::uint64_t size = exported("Type", "EntrySizeOffset");
    for_each_entry("Type",
                   [&](std::uint64_t entry, std::string_view type) { take(type, "", at(entry + size)); });
    are_known_ = taken_ == (1U << kParts) - 1;
  }

  /// The method that a return `address` is in, or 0. `top` is the stack pointer of that frame's caller.
  [[nodiscard]] std::uint64_t method_at(std::uint64_t address, std::uint64_t top) const noexcept {
    // Below the return address come the old rbp, two stack pointers and the method.
    constexpr std::uint64_t kMethodBelowTop = 40;
    if (address < at(layout_[kCodeStart]) || address >= at(layout_[kCodeEnd])) {
      return 0;
    }
    if (const std::uint64_t stubs = at(layout_[kInterpreter]);
        stubs != 0 && address - at(stubs + layout_[kStubs]) < at<unsigned>(stubs + layout_[kStubBytes])) {
      return top != 0 ? at(top - kMethodBelowTop) : 0;
    }
    const std::uint64_t blob = blob_at(address);
    const char* kind = blob != 0 ? at<const char*>(blob + layout_[kBlobName]) : nullptr;
    return kind != nullptr && std::string_view(kind).ends_with("nmethod") ? at(blob + layout_[kBlobMethod])
                                                                          : 0;
  }

  /// Defines the method's own address as code with its name, which is empty if it cannot be read.
  template <class Sink>
  void define(std::uint64_t method, Sink& sink) noexcept {
    const std::uint64_t constant = follow(method, kConstantPart);
    const std::uint64_t pool = follow(constant, kPool);
    const std::uint64_t index = pool != 0 ? safely<std::uint16_t>(constant + layout_[kNameIndex]) : 0;
    const std::string_view type = text_of(follow(follow(pool, kHolder), kClassName));
    const std::string_view own = text_of(safely(pool + layout_[kPoolSize] + (8 * index)));
    name_ = {};
    if (!type.empty() && !own.empty()) {
      name_ << "java::" << type << "." << own;
    }
    sink.write(Definition{Note::define_code, std::array{method, method + 1}, {name_.text(), {}}});
  }

 private:
  // clang-format off
  enum Part : std::uint8_t {
    kCodeStart, kCodeEnd, kHeaps, kCount, kItems, kMemory, kSegments, kSegmentBits, kLow, kHigh, kBlockSize,
    kBlobName, kBlobMethod, kInterpreter, kStubs, kStubBytes, kConstantPart, kPool, kNameIndex, kHolder,
    kPoolSize, kClassName, kLength, kLetters, kParts,
  };

  struct Entry {
    std::string_view type;
    std::string_view field;  ///< empty for the size of the type
    Part part;
  };

  /// Some have moved between versions.
  static constexpr std::array<Entry, 26> kEntries{{
      {"CodeCache", "_low_bound", kCodeStart}, {"CodeCache", "_high_bound", kCodeEnd},
      {"CodeCache", "_heaps", kHeaps}, {"GrowableArrayBase", "_len", kCount},
      {"GenericGrowableArray", "_len", kCount}, {"GrowableArray<int>", "_data", kItems},
      {"CodeHeap", "_memory", kMemory}, {"CodeHeap", "_segmap", kSegments},
      {"CodeHeap", "_log2_segment_size", kSegmentBits}, {"VirtualSpace", "_low", kLow},
      {"VirtualSpace", "_high", kHigh}, {"HeapBlock", "", kBlockSize}, {"CodeBlob", "_name", kBlobName},
      {"CompiledMethod", "_method", kBlobMethod}, {"nmethod", "_method", kBlobMethod},
      {"AbstractInterpreter", "_code", kInterpreter}, {"StubQueue", "_stub_buffer", kStubs},
      {"StubQueue", "_buffer_limit", kStubBytes}, {"Method", "_constMethod", kConstantPart},
      {"ConstMethod", "_constants", kPool}, {"ConstMethod", "_name_index", kNameIndex},
      {"ConstantPool", "_pool_holder", kHolder}, {"ConstantPool", "", kPoolSize},
      {"Klass", "_name", kClassName}, {"Symbol", "_length", kLength}, {"Symbol", "_body", kLetters},
  }};
  // clang-format on

  template <class Value = std::uint64_t>
  static Value at(std::uint64_t address) noexcept {
    Value value;
    // NOLINTNEXTLINE(performance-no-int-to-ptr, bugprone-sizeof-expression)
    std::memcpy(static_cast<void*>(&value), reinterpret_cast<const void*>(address), sizeof value);
    return value;
  }

  /// 0 where it cannot be read.
  template <class Value = std::uint64_t>
  static Value safely(std::uint64_t address) noexcept {
    // NOLINTNEXTLINE(performance-no-int-to-ptr)
    return can_read(reinterpret_cast<const void*>(address), sizeof(Value)) ? at<Value>(address) : 0;
  }

  [[nodiscard]] std::uint64_t follow(std::uint64_t object, Part field) const noexcept {
    return safely(object + layout_[field]);
  }

  [[nodiscard]] std::string_view text_of(std::uint64_t symbol) const noexcept {
    // NOLINTNEXTLINE(performance-no-int-to-ptr)
    const auto* letters = reinterpret_cast<const char*>(symbol + layout_[kLetters]);
    const std::size_t length = safely<std::uint16_t>(symbol + layout_[kLength]);
    return can_read(letters, length) ? std::string_view(letters, length) : "";
  }

  void take(std::string_view type, const char* field, std::uint64_t value) noexcept {
    for (const Entry& entry : kEntries) {
      if (entry.type == type && field != nullptr && entry.field == field) {
        layout_[entry.part] = value;
        taken_ |= 1U << entry.part;
      }
    }
  }

  /// Each segment of a heap of code has a byte, which says how far back to go towards the start of its block.
  [[nodiscard]] std::uint64_t blob_at(std::uint64_t address) const noexcept {
    const std::uint64_t heaps = at(layout_[kHeaps]);
    for (std::uint64_t index = 0; index < at<unsigned>(heaps + layout_[kCount]); ++index) {
      const std::uint64_t heap = at(at(heaps + layout_[kItems]) + (8 * index));
      const std::uint64_t low = at(heap + layout_[kMemory] + layout_[kLow]);
      if (address >= low && address < at(heap + layout_[kMemory] + layout_[kHigh])) {
        const std::uint64_t steps = at(heap + layout_[kSegments] + layout_[kLow]);
        const auto bits = at<unsigned>(heap + layout_[kSegmentBits]);
        std::uint64_t segment = (address - low) >> bits;
        for (std::uint8_t step = 0; (step = at<std::uint8_t>(steps + segment)) != 0; segment -= step) {
          if (step == UINT8_MAX || step > segment) {
            return 0;
          }
        }
        return low + (segment << bits) + layout_[kBlockSize];
      }
    }
    return 0;
  }

  std::array<std::uint64_t, kParts> layout_{};
  unsigned taken_ = 0;
  bool are_known_ = false;
  BasicMessage<512> name_;
};

}  // namespace heapsmith::trace
