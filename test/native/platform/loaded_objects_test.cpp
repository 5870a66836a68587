#include "heapsmith/platform/loaded_objects.hpp"

#include <doctest.h>

#include <array>
#include <cstddef>
#include <cstdint>

namespace {

using namespace heapsmith;

/// A library with one function, as it lies in memory.
struct Image {
  Elf64_Ehdr header{};
  std::array<Elf64_Phdr, 2> segments{};
  std::array<Elf64_Dyn, 4> dynamic{};
  std::array<Elf64_Sym, 2> symbols{};
  std::array<Elf64_Word, 2> hash{1, 2};
  std::array<char, 6> names{'\0', 't', 'i', 'c', 'k', '\0'};
  char function = 0;

  void link(std::uint64_t address, bool relocated) {
    const std::uint64_t tables = relocated ? address_of(this) : address;
    header.e_phoff = offsetof(Image, segments);
    header.e_phnum = 2;
    segments[0] = {PT_LOAD, PF_R, 0, address, 0, sizeof(Image), sizeof(Image), 8};
    segments[1] = {PT_DYNAMIC, PF_R, 0, address + offsetof(Image, dynamic), 0, 0, 0, 8};
    dynamic[0] = {DT_SYMTAB, {tables + offsetof(Image, symbols)}};
    dynamic[1] = {DT_HASH, {tables + offsetof(Image, hash)}};
    dynamic[2] = {DT_STRTAB, {tables + offsetof(Image, names)}};
    symbols[1] = {1, STT_FUNC, 0, 1, address + offsetof(Image, function), 1};
  }
};

TEST_CASE("LoadedObject: finds a function wherever its library was linked, relocated or not") {
  constexpr std::uint64_t kVdsoOfLinux3 = 0xFFFFFFFFFF700000;
  for (const std::uint64_t address : {std::uint64_t{0}, std::uint64_t{0x3000000000}, kVdsoOfLinux3}) {
    for (const bool relocated : {false, true}) {
      Image image;
      image.link(address, relocated);
      const LoadedObject object(image.header);
      CHECK(object.find("tick") == static_cast<void*>(&image.function));
      CHECK(object.find("tock") == nullptr);
    }
  }
}

}  // namespace
