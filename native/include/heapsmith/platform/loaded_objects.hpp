#pragma once

// The program and its libraries, read from their own tables. Unlike `dlsym`, nothing here allocates,
// changes what `dlerror` says, or waits for a `dlopen` that is running constructors.

#include <elf.h>
#include <link.h>
#include <sys/mman.h>

#include <algorithm>
#include <atomic>
#include <cstddef>
#include <cstdint>
#include <initializer_list>
#include <span>
#include <string_view>

#include "heapsmith/platform/pages.hpp"

namespace heapsmith {

/// The program or one shared library. It is valid for as long as that stays loaded.
class LoadedObject {
 public:
  constexpr LoadedObject() noexcept = default;
  [[gnu::noinline]] explicit LoadedObject(const dl_phdr_info& info) noexcept
      : base_(info.dlpi_addr), segments_(info.dlpi_phdr, info.dlpi_phnum), path_(info.dlpi_name) {
    read_tables();
  }

  /// Requires that the header is the start of its first segment.
  explicit LoadedObject(const Elf64_Ehdr& header) noexcept
      : segments_(at<Elf64_Phdr>(address_of(&header) + header.e_phoff), header.e_phnum) {
    base_ =
        address_of(&header) - std::ranges::find(segments_, Elf64_Word{PT_LOAD}, &Elf64_Phdr::p_type)->p_vaddr;
    read_tables();
  }

  /// What is added to the addresses in its file.
  [[nodiscard]] std::uintptr_t base() const noexcept { return base_; }
  [[nodiscard]] std::span<const Elf64_Phdr> segments() const noexcept { return segments_; }

  /// As the loader has it; under glibc, empty for the program.
  [[nodiscard]] const char* path() const noexcept { return path_ != nullptr ? path_ : ""; }

  [[nodiscard]] bool contains(const void* address) const noexcept { return segment_of(address) != nullptr; }
  [[nodiscard]] bool defines(std::string_view name) const noexcept { return index_of(name) != STN_UNDEF; }

  /// The name that it was linked under, whatever its file is called; empty if it has none.
  [[nodiscard]] std::string_view soname() const noexcept { return names_ != nullptr ? names_ + soname_ : ""; }

  /// What `dlsym` would find in this object alone, or null.
  [[nodiscard]] void* find(std::string_view name) const noexcept {
    const std::size_t index = index_of(name);
    if (index == STN_UNDEF) {
      return nullptr;
    }
    void* address = at<void>(base_ + symbols_[index].st_value);
    return ELF64_ST_TYPE(symbols_[index].st_info) == STT_GNU_IFUNC ? reinterpret_cast<void* (*)()>(address)()
                                                                   : address;
  }

  /// From now on no lookup finds here those of `names` that `chosen(index)` picks. False if the tables cannot
  /// be changed. This and the next two require that no other thread is changing them.
  template <class Chosen>
  [[nodiscard]] bool withdraw(std::span<const char* const> names, Chosen chosen) const noexcept {
    return change(symbols_, names, chosen, [](Elf64_Sym& symbol, std::size_t) { symbol.st_value = 0; });
  }

  /// From now on every lookup that finds one of `names` here gets its target, unless that is null.
  [[nodiscard]] bool redirect(std::span<const char* const> names,
                              std::span<void* const> targets) const noexcept {
    return change(
        symbols_, names, [&](std::size_t index) { return targets[index] != nullptr; },
        [&](Elf64_Sym& symbol, std::size_t index) {
          if (ELF64_ST_TYPE(symbol.st_info) == STT_FUNC) {
            std::atomic_ref(symbol.st_value).store(address_of(targets[index]) - base_);
          }
        });
  }

  /// Gives the chosen names the symbol version that `model` has. A reference that was linked against the old
  /// version then passes this object by, while `dlsym`, which asks for none, still finds it.
  template <class Chosen>
  [[nodiscard]] bool change_versions(std::span<const char* const> names, Chosen chosen,
                                     std::string_view model) const noexcept {
    return versions_ != nullptr && defines(model) &&
           change(versions_, names, chosen,
                  [&](Elf64_Versym& version, std::size_t) { version = versions_[index_of(model)]; });
  }

  /// Binds now each call to another object that still waits for lazy binding, if `target(name)` is not null.
  template <class Target>
  void bind_calls(Target target) const noexcept {
    for (const Elf64_Rela& call : calls()) {
      void** slot = at<void*>(base_ + call.r_offset);
      const Elf64_Sym& symbol = symbols_[ELF64_R_SYM(call.r_info)];
      if (ELF64_R_TYPE(call.r_info) == kCallSlot && contains(*slot) && symbol.st_shndx == SHN_UNDEF) {
        if (void* address = target(names_ + symbol.st_name)) {
          *slot = address;
        }
      }
    }
  }

  /// From now on its calls of `name` go to `address`.
  void rebind(std::string_view name, void* address) const noexcept {
    for (const Elf64_Rela& call : calls()) {
      if (ELF64_R_TYPE(call.r_info) == kCallSlot &&
          name == names_ + symbols_[ELF64_R_SYM(call.r_info)].st_name) {
        fill(call, address);
      }
    }
  }

  /// Sets to null each weak reference that leads to a function which `unwanted(name, address)` picks, as if
  /// nothing had defined it. Requires that no other thread is running.
  template <class Unwanted>
  void unbind_weak(Unwanted unwanted) const noexcept {
    for (const Elf64_Rela& reference : references()) {
      const auto type = ELF64_R_TYPE(reference.r_info);
      const Elf64_Sym& symbol = symbols_[ELF64_R_SYM(reference.r_info)];
      if ((type == kAddressSlot || type == kAddressInData) && ELF64_ST_BIND(symbol.st_info) == STB_WEAK &&
          reference.r_offset % sizeof(void*) == 0 &&
          unwanted(names_ + symbol.st_name, *at<void*>(base_ + reference.r_offset))) {
        fill(reference, nullptr);
      }
    }
  }

  /// Binds each function that this object imports to the definition in `source`, if that has one, whoever
  /// stands in front of it.
  void import_from(const LoadedObject& source) const noexcept {
    if (symbols_ == nullptr) {
      return;
    }
    for (const std::span<const Elf64_Rela> table : {references(), calls()}) {
      for (const Elf64_Rela& reference : table) {
        const auto type = ELF64_R_TYPE(reference.r_info);
        const Elf64_Sym& symbol = symbols_[ELF64_R_SYM(reference.r_info)];
        if ((type == kAddressSlot || type == kCallSlot) && symbol.st_shndx == SHN_UNDEF &&
            ELF64_ST_TYPE(symbol.st_info) == STT_FUNC &&
            !source.contains(*at<void*>(base_ + reference.r_offset))) {
          if (void* address = source.find(names_ + symbol.st_name)) {
            fill(reference, address);
          }
        }
      }
    }
  }

 private:
  // The types of relocation.
  static constexpr unsigned kCallSlot = processor::kIsArm ? 1026 : R_X86_64_JUMP_SLOT;
  static constexpr unsigned kAddressSlot = processor::kIsArm ? 1025 : R_X86_64_GLOB_DAT;
  static constexpr unsigned kAddressInData = processor::kIsArm ? 257 : R_X86_64_64;

  /// Marks a version that is not the symbol's default one.
  static constexpr Elf64_Versym kHiddenVersion = 0x8000;

  template <class T>
  static T* at(std::uintptr_t address) noexcept {
    return reinterpret_cast<T*>(address);  // NOLINT(performance-no-int-to-ptr)
  }

  void read_tables() noexcept {
    const auto dynamic = std::ranges::find(segments_, Elf64_Word{PT_DYNAMIC}, &Elf64_Phdr::p_type);
    for (const auto* entry = dynamic != segments_.end() ? at<Elf64_Dyn>(base_ + dynamic->p_vaddr) : nullptr;
         entry != nullptr && entry->d_tag != DT_NULL; ++entry) {
      note(*entry);
    }
  }

  /// Stores in a slot that the loader has filled, and may since have sealed.
  void fill(const Elf64_Rela& reference, void* address) const noexcept {
    const auto sealed = std::ranges::find(segments_, Elf64_Word{PT_GNU_RELRO}, &Elf64_Phdr::p_type);
    void** slot = at<void*>(base_ + reference.r_offset);
    const std::uintptr_t page = align_down(reference.r_offset, page_size());
    const bool is_sealed = sealed != segments_.end() && page >= align_down(sealed->p_vaddr, page_size()) &&
                           page < align_down(sealed->p_vaddr + sealed->p_memsz, page_size());
    if (is_sealed ? pages::make_writable(at<void>(base_ + page), page_size())
                  : (segment_of(static_cast<void*>(slot))->p_flags & PF_W) != 0) {
      *slot = address;
      static_cast<void>(is_sealed && pages::protect(at<void>(base_ + page), page_size(), PROT_READ));
    }
  }

  [[nodiscard]] std::span<const Elf64_Rela> calls() const noexcept {
    return {calls_, calls_bytes_ / sizeof(Elf64_Rela)};
  }

  /// Those that name a symbol.
  [[nodiscard]] std::span<const Elf64_Rela> references() const noexcept {
    const std::span all(references_, references_bytes_ / sizeof(Elf64_Rela));
    return all.subspan(std::min(own_references_, all.size()));
  }

  /// The loader has added the base, unless the dynamic section is read-only or libc is musl. An address may
  /// lie above the base either way: older kernels link the vDSO at the very top.
  template <class T>
  void note_table(const Elf64_Dyn& entry, Elf64_Sxword tag, T*& table) noexcept {
    if (entry.d_tag == tag) {
      table = at<T>(entry.d_un.d_ptr + (contains(at<void>(entry.d_un.d_ptr)) ? 0 : base_));
    }
  }

  void note(const Elf64_Dyn& entry) noexcept {
    note_table(entry, DT_SYMTAB, symbols_);
    note_table(entry, DT_STRTAB, names_);
    note_table(entry, DT_VERSYM, versions_);
    note_table(entry, DT_GNU_HASH, gnu_hash_);
    note_table(entry, DT_HASH, old_hash_);
    note_table(entry, DT_JMPREL, calls_);
    note_table(entry, DT_RELA, references_);
    soname_ = entry.d_tag == DT_SONAME ? entry.d_un.d_val : soname_;
    calls_bytes_ = entry.d_tag == DT_PLTRELSZ ? entry.d_un.d_val : calls_bytes_;
    references_bytes_ = entry.d_tag == DT_RELASZ ? entry.d_un.d_val : references_bytes_;
    own_references_ = entry.d_tag == DT_RELACOUNT ? entry.d_un.d_val : own_references_;
  }

  [[nodiscard]] const Elf64_Phdr* segment_of(const void* address) const noexcept {
    const auto found = std::ranges::find_if(segments_, [&](const Elf64_Phdr& segment) {
      return segment.p_type == PT_LOAD && address_of(address) - base_ - segment.p_vaddr < segment.p_memsz;
    });
    return found != segments_.end() ? &*found : nullptr;
  }

  [[nodiscard]] bool is_definition(std::size_t index, std::string_view name) const noexcept {
    const Elf64_Sym& symbol = symbols_[index];
    return symbol.st_shndx != SHN_UNDEF && symbol.st_value != 0 && name == names_ + symbol.st_name &&
           (versions_ == nullptr || (versions_[index] & kHiddenVersion) == 0);
  }

  [[nodiscard]] std::size_t index_of(std::string_view name) const noexcept {
    if (gnu_hash_ != nullptr && gnu_hash_[0] > 0) {
      return index_by_hash(name);
    }
    // The older table is rare, so it serves only for its count of symbols.
    for (std::size_t index = 1; old_hash_ != nullptr && index < old_hash_[1]; ++index) {
      if (is_definition(index, name)) {
        return index;
      }
    }
    return STN_UNDEF;
  }

  /// The table is four counts, a filter, the buckets, and then each symbol's hash, whose low bit ends a
  /// chain.
  [[nodiscard]] std::size_t index_by_hash(std::string_view name) const noexcept {
    Elf64_Word hash = 5381;
    for (const char letter : name) {
      hash = (hash * 33) + static_cast<unsigned char>(letter);
    }
    const Elf64_Word* buckets = gnu_hash_ + 4 + (std::size_t{2} * gnu_hash_[2]);
    const Elf64_Word* hashes = buckets + gnu_hash_[0];
    for (std::size_t index = buckets[hash % gnu_hash_[0]]; index != STN_UNDEF; ++index) {
      const Elf64_Word listed = hashes[index - gnu_hash_[1]];
      if ((listed ^ hash) <= 1 && is_definition(index, name)) {
        return index;
      }
      if ((listed & 1U) != 0) {
        break;
      }
    }
    return STN_UNDEF;
  }

  /// Calls `edit` on the chosen names' entries in `table`. Only their pages are writable meanwhile: code may
  /// share the segment, and would lose ARM's checks of branch targets.
  template <class Entry, class Chosen, class Edit>
  bool change(Entry* table, std::span<const char* const> names, Chosen chosen, Edit edit) const noexcept {
    std::size_t last = STN_UNDEF;
    for (const char* name : names) {
      last = std::max(last, index_of(name));
    }
    const Elf64_Word flags = segment_of(table)->p_flags;
    const std::uintptr_t start = align_down(address_of(table), page_size());
    const auto allow = [&](int extra) {
      return (flags & PF_W) != 0 || pages::protect(at<void>(start), address_of(table + last + 1) - start,
                                                   PROT_READ | ((flags & PF_X) != 0 ? PROT_EXEC : 0) | extra);
    };
    if (!allow(PROT_WRITE)) {
      return false;
    }
    for (std::size_t index = 0; index < names.size(); ++index) {
      if (chosen(index) && defines(names[index])) {
        edit(table[index_of(names[index])], index);
      }
    }
    return allow(0);
  }

  std::uintptr_t base_ = 0;
  std::span<const Elf64_Phdr> segments_;
  const char* path_ = nullptr;
  Elf64_Sym* symbols_ = nullptr;
  const char* names_ = nullptr;
  Elf64_Versym* versions_ = nullptr;
  const Elf64_Word* gnu_hash_ = nullptr;
  const Elf64_Word* old_hash_ = nullptr;
  std::size_t soname_ = 0;
  const Elf64_Rela* calls_ = nullptr;
  std::size_t calls_bytes_ = 0;
  const Elf64_Rela* references_ = nullptr;
  std::size_t references_bytes_ = 0;
  std::size_t own_references_ = 0;  ///< they come first, and name no symbol
};

/// Calls `visit(const LoadedObject&)` in the order of loading, which for the libraries that a program starts
/// with is the order of lookup, until it gives true. Returns whether it did.
template <class Visit>
bool any_loaded_object(Visit visit) noexcept {
  const auto step = [](dl_phdr_info* info, std::size_t, void* state) {
    return (*static_cast<Visit*>(state))(LoadedObject(*info)) ? 1 : 0;
  };
  return dl_iterate_phdr(step, &visit) != 0;
}

/// The first definition of `name` in an object that `accept(object)` allows, or null.
template <class Accept>
void* find_symbol(std::string_view name, Accept accept) noexcept {
  void* found = nullptr;
  any_loaded_object([&](const LoadedObject& object) {
    found = accept(object) ? object.find(name) : nullptr;
    return found != nullptr;
  });
  return found;
}

inline bool is_libc(const LoadedObject& object) noexcept { return object.defines(libc::kMark); }

/// glibc's; musl's is a part of libc.
inline bool is_loader(const LoadedObject& object) noexcept { return object.defines("_rtld_global"); }

}  // namespace heapsmith
