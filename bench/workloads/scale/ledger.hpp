#pragma once

// What a thread does with a block: it writes one word, and reads that back before it frees the block.

#include "../general/block.hpp"

namespace scale {

using general::Checksum;
using general::kKiB;
using general::kMiB;

/// Takes what was written off what was read. Over all threads that comes to 0, however far each of them got,
/// unless a block was handed out twice, overwritten or moved wrongly.
class Ledger {
 public:
  explicit Ledger(std::size_t thread) : word_(general::Random(thread).next()) {}

  void write(unsigned char* place) {
    word_ += stamp::kSpread;
    balance_ -= word_;
    std::memcpy(place, &word_, sizeof word_);
    escape(place);
  }

  void read(const unsigned char* place) { balance_ += general::word_at(place); }

  unsigned char* make(std::size_t size) {
    unsigned char* block = general::checked(std::malloc(size));
    write(block);
    return block;
  }

  void drop(unsigned char* block) {
    read(block);
    std::free(block);
  }

  void make_all(std::span<unsigned char*> blocks, std::size_t size) {
    for (unsigned char*& block : blocks) {
      block = make(size);
    }
  }

  void drop_all(std::span<unsigned char* const> blocks) {
    for (unsigned char* block : blocks) {
      drop(block);
    }
  }

  [[nodiscard]] Checksum balance() const { return balance_; }

 private:
  stamp::Word word_;
  Checksum balance_ = 0;
};

}  // namespace scale
