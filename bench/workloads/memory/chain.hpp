#pragma once

// Blocks that are linked through themselves, so that no table of the workload's own counts in its RSS.

#include <utility>

#include "../general/block.hpp"

namespace memory {

using general::Checksum;
using general::Random;
using general::Sizes;

class Chain {
 public:
  /// Adds blocks, with every byte written, until they come to `bytes`.
  void grow(std::size_t bytes, const Sizes& sizes, Random& random) {
    for (std::size_t made = 0; made < bytes;) {
      const std::size_t size = std::max(sizes.draw(random), sizeof(Link) + sizeof(stamp::Word));
      auto* link = reinterpret_cast<Link*>(general::checked(std::malloc(size)));
      *link = {nullptr, size};
      stamp::write(link + 1, size - sizeof(Link), random.next());
      (last_ != nullptr ? last_->next : first_) = link;
      last_ = link;
      made += size;
    }
  }

  /// Reads and frees the blocks, oldest first. It keeps the last, and one in `one_in` unless that is 0.
  Checksum thin(std::size_t one_in = 0) {
    Checksum checksum = 0;
    std::size_t count = 0;
    for (Link** place = &first_; *place != last_;) {
      Link* link = *place;
      if (one_in != 0 && ++count % one_in == 0) {
        place = &link->next;
      } else {
        *place = link->next;
        checksum += consume(link);
      }
    }
    return checksum;
  }

  /// Reads and frees every block.
  Checksum clear() {
    const Checksum checksum = thin();
    first_ = nullptr;
    return last_ != nullptr ? checksum + consume(std::exchange(last_, nullptr)) : checksum;
  }

 private:
  struct Link {
    Link* next;
    std::size_t size;
  };

  static Checksum consume(Link* link) {
    const Checksum digest = stamp::read(link + 1, link->size - sizeof(Link));
    std::free(link);
    // Or two changes to a high bit would cancel in the sum.
    return (digest ^ (digest >> 32U)) * stamp::kSpread;
  }

  Link* first_ = nullptr;
  Link* last_ = nullptr;
};

}  // namespace memory
