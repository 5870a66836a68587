// The model itself must be able to fail.

#include <doctest.h>

#include <algorithm>
#include <cstddef>

#include "support/mock_heap.hpp"
#include "support/model.hpp"

namespace {

/// Grants one request in `OneIn`; with 0, none.
template <unsigned OneIn>
class GrudgingHeap : public test::MockHeap<> {
 public:
  void* malloc(std::size_t size) noexcept {
    return OneIn > 0 && requests_++ % std::max(OneIn, 1U) == 0 ? MockHeap::malloc(size) : nullptr;
  }

 private:
  unsigned requests_ = 0;
};

class NeverResizingHeap : public test::AbleMockHeap {
 public:
  void* resize(void* /*block*/, std::size_t /*size*/) noexcept { return nullptr; }
};

template <class H>
void check_where_failure_is_allowed() {
  const test::Ledger ledger;
  H heap;
  test::check_model(heap, {.may_fail = true});
}

TEST_CASE("the model fails a heap that always returns null" * doctest::expected_failures(1)) {
  check_where_failure_is_allowed<GrudgingHeap<0>>();
}

TEST_CASE("the model fails a heap that nearly always returns null" * doctest::expected_failures(1)) {
  check_where_failure_is_allowed<GrudgingHeap<20>>();
}

TEST_CASE("the model fails a heap that never resizes" * doctest::expected_failures(1)) {
  check_where_failure_is_allowed<NeverResizingHeap>();
}

TEST_CASE("the model passes a heap that refuses every other request") {
  check_where_failure_is_allowed<GrudgingHeap<2>>();
}

}  // namespace
