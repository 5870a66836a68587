#pragma once

#include <algorithm>
#include <array>
#include <functional>
#include <iterator>
#include <map>
#include <string>
#include <tuple>
#include <unordered_map>
#include <vector>

#include "heapsmith/trace/format.hpp"
#include "json.hpp"

namespace heapsmith::trace {

/// The body of a definition.
struct Body {
  std::vector<std::uint64_t> numbers;
  std::array<std::string, 2> texts;

  explicit Body(const Definition& definition)
      : numbers(definition.numbers.begin(), definition.numbers.end()),
        texts{std::string(definition.texts[0]), std::string(definition.texts[1])} {}

  void print(std::ostream& out) const {
    json::object(out, json::member("numbers", numbers), json::member("texts", texts));
  }
};

/// The stacks of a trace, as a tree whose node 0 is the root. Each node has a frame: a module, from 1, and
/// the address of the call in its file; or 0 and the address in memory. A file is one module however often it
/// was loaded.
class CallTree {
 public:
  void define_module(const Definition& definition) {
    Body body(definition);
    body.numbers.resize(kModuleNumbers);
    const Loaded loaded{body.numbers[1], body.numbers[2], modules_.size() + 1};
    const std::uint64_t start = body.numbers[0];
    if (start >= loaded.end) {
      return;
    }
    const auto [known, added] =
        module_numbers_.try_emplace({body.texts, body.numbers[3], body.numbers[4]}, loaded.module);
    // It may lie in a gap of another, which then goes on after it.
    if (const auto after = loaded_.lower_bound(start);
        after != loaded_.begin() && std::prev(after)->second.end > loaded.end) {
      loaded_.try_emplace(loaded.end, std::prev(after)->second);
    }
    loaded_.erase(loaded_.lower_bound(start), loaded_.lower_bound(loaded.end));
    loaded_[start] = {loaded.end, loaded.bias, known->second};
    frame_at_.clear();
    if (added) {
      modules_.push_back(std::move(body));
    }
  }

  /// Requires what `Reader` checks.
  void define_stacks(const Definition& definition) {
    if (definition.kind == Note::define_stack) {
      std::uint32_t node = 0;
      for (std::size_t depth = definition.numbers.size(); depth > 0; --depth) {
        node = add(node, definition.numbers[depth - 1]);
      }
      node_of_stack_.push_back(node);
      return;
    }
    std::uint32_t node = node_of_stack_[node_of_stack_.size() - 1 - definition.numbers[0]];
    for (const std::uint64_t step : definition.numbers.subspan(1)) {
      node = node_of_stack_.emplace_back(add(node, addresses_[node] + unzigzag(step)));
    }
  }

  [[nodiscard]] const std::vector<Body>& modules() const noexcept { return modules_; }

  void print(std::ostream& out) const {
    using json::member;
    // As a rule each stack is the node of the same number.
    const bool same =
        node_of_stack_.size() == parents_.size() && node_of_stack_.back() == parents_.size() - 1 &&
        std::ranges::adjacent_find(node_of_stack_, std::greater_equal{}) == node_of_stack_.end();
    json::object(out, member("modules", modules_), member("frames", frames_), member("parents", parents_),
                 member("frameOfNode", frame_of_node_),
                 member("nodeOfStack", std::span(node_of_stack_).first(same ? 0 : node_of_stack_.size())));
  }

 private:
  static constexpr std::size_t kModuleNumbers = 5;

  struct Loaded {
    std::uint64_t end;
    std::uint64_t bias;
    std::uint64_t module;
  };

  std::uint32_t add(std::uint32_t parent, std::uint64_t address) {
    const auto [known, added] = frame_at_.try_emplace(address, 0);
    if (added) {
      const auto after = loaded_.lower_bound(address);
      const bool inside = after != loaded_.begin() && address <= std::prev(after)->second.end;
      const Loaded loaded = inside ? std::prev(after)->second : Loaded{};
      const std::array frame{loaded.module, address - 1 - loaded.bias};
      known->second = frame_numbers_.try_emplace(frame, frames_.size()).first->second;
      if (known->second == frames_.size()) {
        frames_.push_back(frame);
      }
    }
    parents_.push_back(parent);
    addresses_.push_back(address);
    frame_of_node_.push_back(known->second);
    return static_cast<std::uint32_t>(parents_.size() - 1);
  }

  std::vector<Body> modules_;
  std::map<std::tuple<std::array<std::string, 2>, std::uint64_t, std::uint64_t>, std::uint64_t>
      module_numbers_;
  std::map<std::uint64_t, Loaded> loaded_;
  std::vector<std::array<std::uint64_t, 2>> frames_;
  std::map<std::array<std::uint64_t, 2>, std::uint32_t> frame_numbers_;
  std::unordered_map<std::uint64_t, std::uint32_t> frame_at_;
  std::vector<std::uint32_t> parents_{0};
  std::vector<std::uint64_t> addresses_{0};
  std::vector<std::uint32_t> frame_of_node_{0};
  std::vector<std::uint32_t> node_of_stack_{0};
};

}  // namespace heapsmith::trace
