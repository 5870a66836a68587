#pragma once

namespace heapsmith {

template <class Node>
struct ListLinks {
  Node* previous = nullptr;
  Node* next = nullptr;
};

/// A doubly linked list through the nodes' own `Links` member. It allocates nothing, and all zeroes
/// is the empty list, so one in static storage costs no page until it is used.
template <class Node, ListLinks<Node> Node::* Links>
class List {
 public:
  [[nodiscard]] Node* front() const noexcept { return front_; }
  [[nodiscard]] Node* back() const noexcept { return back_; }
  [[nodiscard]] static Node* next(const Node& node) noexcept { return (node.*Links).next; }
  /// Where the pointer to the front lies.
  [[nodiscard]] const void* head() const noexcept { return static_cast<const void*>(&front_); }

  /// These two require that `node` is in no list.
  void push_front(Node& node) noexcept {
    node.*Links = {nullptr, front_};
    (front_ != nullptr ? (front_->*Links).previous : back_) = &node;
    front_ = &node;
  }

  void push_back(Node& node) noexcept {
    node.*Links = {back_, nullptr};
    (back_ != nullptr ? (back_->*Links).next : front_) = &node;
    back_ = &node;
  }

  /// Requires that `node` is in this list.
  void remove(Node& node) noexcept {
    const auto [before, after] = node.*Links;
    (before != nullptr ? (before->*Links).next : front_) = after;
    (after != nullptr ? (after->*Links).previous : back_) = before;
  }

 private:
  Node* front_ = nullptr;
  Node* back_ = nullptr;
};

}  // namespace heapsmith
