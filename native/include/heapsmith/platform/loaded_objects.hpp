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
      : base_(info.dlpi_addr), segments_(info.dlpi_phdr, info.dlpi_phnum) {
    read_tables();
  }

  /// Requires that the header is the start of its first segment.
  explicit LoadedObject(const Elf64_Ehdr& header) noexcept
      : segments_(at<Elf64_Phdr>(address_of(&header) + header.e_phoff), header.e_phnum) {
    base_ =
        address_of(&header) - std::ranges::find(segments_, Elf64_Word{PT_LOAD}, &Elf64_Phdr::p_type)->p_vaddr;
    read_tables();
  }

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
      if (ELF64_R_TYPE(call.r_info) == R_X86_64_JUMP_SLOT && contains(*slot) &&
          symbol.st_shndx == SHN_UNDEF) {
        if (void* address = target(names_ + symbol.st_name)) {
          *slot = address;
        }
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
      if ((type == R_X86_64_GLOB_DAT || type == R_X86_64_64) && ELF64_ST_BIND(symbol.st_info) == STB_WEAK &&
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
        if ((type == R_X86_64_GLOB_DAT || type == R_X86_64_JUMP_SLOT) && symbol.st_shndx == SHN_UNDEF &&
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
    const std::uintptr_t page = align_down(reference.r_offset, kPageSize);
    const bool is_sealed = sealed != segments_.end() && page >= align_down(sealed->p_vaddr, kPageSize) &&
                           page < align_down(sealed->p_vaddr + sealed->p_memsz, kPageSize);
    if (is_sealed ? pages::make_writable(at<void>(base_ + page), kPageSize)
                  : (segment_of(static_cast<void*>(slot))->p_flags & PF_W) != 0) {
      *slot = address;
      static_cast<void>(is_sealed && pages::protect(at<void>(base_ + page), kPageSize, PROT_READ));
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

  void note(const Elf64_Dyn& entry) noexcept {
    // The loader has added the base, unless the dynamic section is read-only.
    const std::uintptr_t address = entry.d_un.d_ptr + (entry.d_un.d_ptr < base_ ? base_ : 0);
    symbols_ = entry.d_tag == DT_SYMTAB ? at<Elf64_Sym>(address) : symbols_;
    names_ = entry.d_tag == DT_STRTAB ? at<char>(address) : names_;
    versions_ = entry.d_tag == DT_VERSYM ? at<Elf64_Versym>(address) : versions_;
    gnu_hash_ = entry.d_tag == DT_GNU_HASH ? at<Elf64_Word>(address) : gnu_hash_;
    old_hash_ = entry.d_tag == DT_HASH ? at<Elf64_Word>(address) : old_hash_;
    soname_ = entry.d_tag == DT_SONAME ? entry.d_un.d_val : soname_;
    calls_ = entry.d_tag == DT_JMPREL ? at<Elf64_Rela>(address) : calls_;
    calls_bytes_ = entry.d_tag == DT_PLTRELSZ ? entry.d_un.d_val : calls_bytes_;
    references_ = entry.d_tag == DT_RELA ? at<Elf64_Rela>(address) : references_;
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

  /// Calls `edit` on the chosen names' entries in `table`, whose segment is writable meanwhile.
  template <class Entry, class Chosen, class Edit>
  bool change(Entry* table, std::span<const char* const> names, Chosen chosen, Edit edit) const noexcept {
    const Elf64_Phdr& segment = *segment_of(table);
    const std::uintptr_t start = align_down(base_ + segment.p_vaddr, kPageSize);
    const auto allow = [&](int extra) {
      return (segment.p_flags & PF_W) != 0 ||
             pages::protect(at<void>(start),
                            align_up(base_ + segment.p_vaddr + segment.p_memsz, kPageSize) - start,
                            PROT_READ | ((segment.p_flags & PF_X) != 0 ? PROT_EXEC : 0) | extra);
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

inline bool is_libc(const LoadedObject& object) noexcept { return object.defines("gnu_get_libc_version"); }

}  // namespace heapsmith
