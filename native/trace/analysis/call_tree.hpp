#pragma once

#include <algorithm>
#include <array>
#include <functional>
#include <map>
#include <string>
#include <tuple>
#include <vector>

#include "heapsmith/trace/format.hpp"
#include "heapsmith/trace/range_map.hpp"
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
/// was loaded, and generated code is one frame for each name.
class CallTree {
 public:
  void define_module(const Definition& definition) {
    Body body(definition);
    body.numbers.resize(kModuleNumbers);
    if (body.numbers[0] >= body.numbers[1]) {
      return;
    }
    const auto [known, added] =
        module_numbers_.try_emplace({body.texts, body.numbers[3], body.numbers[4]}, modules_.size() + 1);
    load(definition, {body.numbers[2], known->second, nullptr});
    if (added) {
      modules_.push_back(std::move(body));
    }
  }

  void define_code(const Definition& definition) {
    const std::string name(definition.texts[0]);
    load(definition,
         {0, 0, name.empty() ? nullptr : &frame_of_name_.try_emplace(name, kUnused).first->second});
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
    std::vector<Body> generated;
    for (const auto& [name, frame] : frame_of_name_) {
      if (frame != kUnused) {
        generated.emplace_back(Definition{Note::define_code, std::array{std::uint64_t{frame}}, {name, {}}});
      }
    }
    json::object(out, member("modules", modules_), member("frames", frames_), member("generated", generated),
                 member("parents", json::Words{parents_}), member("frameOfNode", json::Words{frame_of_node_}),
                 member("nodeOfStack",
                        json::Words{std::span(node_of_stack_).first(same ? 0 : node_of_stack_.size())}));
  }

 private:
  static constexpr std::size_t kModuleNumbers = 5;

  static constexpr std::uint32_t kUnused = UINT32_MAX;

  struct Loaded {
    std::uint64_t bias;
    std::uint64_t module;
    std::uint32_t* frame;  ///< of generated code
  };

  struct Recent {
    std::uint64_t address;
    std::uint32_t loads;
    std::uint32_t frame;
  };

  void load(const Definition& definition, const Loaded& loaded) {
    if (!loaded_.assign({definition.number(0), definition.number(1), loaded})) {
      throw std::bad_alloc();
    }
    ++loads_;
  }

  [[gnu::noinline]] std::uint32_t frame_at(std::uint64_t call) {
    const auto* range = loaded_.find(call);
    const Loaded loaded = range != nullptr ? range->value : Loaded{};
    const std::array frame{loaded.module, call - loaded.bias};
    std::uint32_t& number =
        loaded.frame != nullptr ? *loaded.frame : frame_numbers_.try_emplace(frame, kUnused).first->second;
    if (number == kUnused) {
      number = static_cast<std::uint32_t>(frames_.size());
      frames_.push_back(frame);
    }
    return number;
  }

  std::uint32_t add(std::uint32_t parent, std::uint64_t address) {
    Recent& recent = recent_[address % recent_.size()];
    if (recent.address != address || recent.loads != loads_) {
      recent = {address, loads_, frame_at(address - 1)};
    }
    parents_.push_back(parent);
    addresses_.push_back(address);
    frame_of_node_.push_back(recent.frame);
    return static_cast<std::uint32_t>(parents_.size() - 1);
  }

  std::vector<Body> modules_;
  std::map<std::tuple<std::array<std::string, 2>, std::uint64_t, std::uint64_t>, std::uint64_t>
      module_numbers_;
  RangeMap<Loaded> loaded_;
  std::uint32_t loads_ = 1;
  std::map<std::string, std::uint32_t> frame_of_name_;
  std::vector<std::array<std::uint64_t, 2>> frames_;
  std::map<std::array<std::uint64_t, 2>, std::uint32_t> frame_numbers_;
  std::array<Recent, 4096> recent_{};
  std::vector<std::uint32_t> parents_{0};
  std::vector<std::uint64_t> addresses_{0};
  std::vector<std::uint32_t> frame_of_node_{0};
  std::vector<std::uint32_t> node_of_stack_{0};
};

}  // namespace heapsmith::trace
