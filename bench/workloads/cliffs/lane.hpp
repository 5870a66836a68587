#pragma once

// One table of a part's blocks, and how long each lives. One thread at a time works on it.

#include <algorithm>
#include <cmath>
#include <span>

#include "block.hpp"
#include "reading.hpp"

namespace cliffs {

class Lane {
 public:
  /// It will have that many `rounds`.
  Lane(const PartRecipe& part, std::size_t rounds, std::span<Block> table, std::size_t seed)
      : part_(&part), rounds_(rounds), table_(table), used_(table.size()), random_(seed) {}

  void reseed(std::size_t seed) { random_ = general::Random(seed); }

  /// Gives the number of its steps. Where sizes drift up, fewer places are used, so the bytes stay level.
  std::size_t begin_round() {
    const auto ratio = static_cast<double>(part_->most) / static_cast<double>(part_->least);
    const double position = static_cast<double>(round_) / static_cast<double>(rounds_);
    const double growth = part_->drifts ? std::pow(ratio, position) : 1;
    const double spread = part_->drifts ? std::pow(ratio, 1 / static_cast<double>(rounds_)) : ratio;
    for (std::size_t index = 0; index < sizes_.size(); ++index) {
      const double share = static_cast<double>(index) / static_cast<double>(sizes_.size());
      sizes_[index] =
          static_cast<std::uint32_t>(static_cast<double>(part_->least) * growth * std::pow(spread, share));
    }
    const std::size_t before = used_;
    used_ = std::max<std::size_t>(static_cast<std::size_t>(static_cast<double>(table_.size()) / growth), 1);
    if (is_renewed()) {
      drop_all(table_.subspan(used_, before - used_));
      return std::max<std::size_t>(part_->steps * used_ / table_.size(), 1);
    }
    next_ = part_->life == Life::kept ? next_ : 0;
    return part_->life == Life::kept ? (used_ + rounds_ - 1) / rounds_ : used_;
  }

  void step() {
    const std::size_t place = part_->life == Life::random ? random_.under(used_) : next_++;
    Block& block = table_[place % (part_->life == Life::kept ? table_.size() : used_)];
    checksum_ += is_renewed() ? drop(block, part_->touch) : 0;
    if (block.bytes == nullptr) {
      block = make(*part_, sizes_[random_.under(sizes_.size())], random_);
    }
  }

  void read() {
    if (part_->read == Read::shuffled) {
      read_shuffled(table_, part_->touch, random_);
    } else {
      (part_->read == Read::along ? read_along : read_across)(table_, part_->touch);
    }
  }

  void end_round() {
    ++round_;
    if (part_->life == Life::batch || part_->life == Life::survivors) {
      for (std::size_t place = 0; place < table_.size(); ++place) {
        const bool survives = part_->life == Life::survivors && place % kPlacesForSurvivor < round_;
        checksum_ += survives ? 0 : drop(table_[place], part_->touch);
      }
    }
  }

  /// Frees what is left, and gives the sum of all that it has freed.
  Checksum finish() {
    drop_all(table_);
    return checksum_;
  }

 private:
  /// Each round adds one survivor among this many blocks.
  static constexpr std::size_t kPlacesForSurvivor = 200;

  [[nodiscard]] bool is_renewed() const { return part_->life == Life::queue || part_->life == Life::random; }

  void drop_all(std::span<Block> blocks) {
    for (Block& block : blocks) {
      checksum_ += drop(block, part_->touch);
    }
  }

  const PartRecipe* part_;
  std::size_t rounds_;
  std::span<Block> table_;
  std::size_t used_;
  general::Random random_;
  std::size_t round_ = 0;
  std::size_t next_ = 0;
  Checksum checksum_ = 0;
  std::array<std::uint32_t, 128> sizes_{};  ///< of this round: each doubling is as likely as the next
};

}  // namespace cliffs
