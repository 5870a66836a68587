// libcustomnew.so: its settings, and the functions of customnew.h.

#include "heapsmith/customnew.h"

#include <array>
#include <cerrno>
#include <optional>

#include "heapsmith/core/variables.hpp"
#include "heapsmith/layers/top/next_heap.hpp"
#include "heapsmith/pool/custom_new_heap.hpp"
#include "heapsmith/preload.hpp"
#include "heapsmith/preload/background_heap.hpp"
#include "heapsmith/preload/base_functions.hpp"

namespace {

using namespace heapsmith;

struct Settings {
  std::size_t threshold = kCustomNewThreshold;
  std::optional<bool> pool_malloc;
  bool huge_pages = true;
  bool background = false;
  bool stats = false;
};

constexpr std::array<variables::Variable<Settings>, 5> kVariables{{
    {"CUSTOMNEW_THRESHOLD",
     variables::assign<&Settings::threshold, text::parse_size, 0, PerThreadPoolHeap::largest>,
     "a size from 0 (off) to 1024"},
    {"CUSTOMNEW_MALLOC", variables::assign_switch<&Settings::pool_malloc>, "on or off"},
    {"CUSTOMNEW_HUGE_PAGES", variables::assign_switch<&Settings::huge_pages>, "on or off"},
    {"CUSTOMNEW_BACKGROUND", variables::assign_switch<&Settings::background>, "on or off"},
    {"CUSTOMNEW_STATS", variables::assign_switch<&Settings::stats>, "1 or 0"},
}};

class ConfiguredHeap : public CustomNewHeap<NextHeap> {
 public:
  void on_start(char** environment) noexcept {
    NextHeap::on_start(environment);
    settings_ = variables::read(environment, "customnew", "CUSTOMNEW_", kVariables);
    // Where another `new` or `malloc` comes first, such as Brug's, objects reach the pools only through
    // malloc.
    const bool comes_first = !preload::Owner::is_other() && !preload::new_is_replaced<>();
    settings_.pool_malloc = settings_.pool_malloc.value_or(!comes_first);
    configure(settings_.threshold, settings_.pool_malloc == true);
    pools().with_pages([this](auto& pages) { pages.use_huge_pages(settings_.huge_pages); });
    has_every_operator_ = comes_first && !preload::new_is_replaced<const std::nothrow_t&>() &&
                          !preload::delete_is_replaced<>() && !preload::delete_is_replaced<std::size_t>();
    if (settings_.stats) {
      StandardError::remember();
    }
  }

  void on_exit() noexcept {
    if (settings_.stats) {
      Message line;
      line << "customnew: " << program_invocation_short_name << "[" << static_cast<std::uint64_t>(getpid())
           << "]: threshold=" << settings_.threshold
           << " malloc=" << (settings_.pool_malloc == true ? "1" : "0");
      pools().with_pages([&](auto& pages) {
        line << " pool_bytes=" << pages.used_bytes() << " peak_pool_bytes=" << pages.peak_bytes();
      });
      line.send();
    }
  }

  [[nodiscard]] std::optional<std::size_t> background_ms() const noexcept {
    return settings_.background ? std::optional(Retention().warm_ms) : std::nullopt;
  }

  [[nodiscard]] bool has_every_operator() const noexcept { return has_every_operator_; }

 private:
  Settings settings_;
  bool has_every_operator_ = false;
};

}  // namespace

HEAPSMITH_PRELOAD(preload::BackgroundHeap<ConfiguredHeap>)
HEAPSMITH_BASE_FUNCTIONS()
HEAPSMITH_HELPER_WRAPPERS()

void* heapsmith_new(size_t size, size_t alignment, unsigned form) {
  auto& heap = HeapsmithSurface::heap();
  if (void* object = heap.has_every_operator() ? heap.new_object(size, alignment) : nullptr) [[likely]] {
    return object;
  }
  if ((form & HEAPSMITH_FORM_NOTHROW) != 0) {
    return (form & HEAPSMITH_FORM_ARRAY) != 0 ? ::operator new[](size, std::nothrow_t{})
                                              : ::operator new(size, std::nothrow_t{});
  }
  return (form & HEAPSMITH_FORM_ARRAY) != 0 ? ::operator new[](size) : ::operator new(size);
}

void heapsmith_delete(void* object, size_t size, unsigned form) {
  auto& heap = HeapsmithSurface::heap();
  if (heap.has_every_operator()) [[likely]] {
    heap.delete_object(object);
  } else if ((form & HEAPSMITH_FORM_SIZED) != 0) {
    (form & HEAPSMITH_FORM_ARRAY) != 0 ? ::operator delete[](object, size) : ::operator delete(object, size);
  } else {
    (form & HEAPSMITH_FORM_ARRAY) != 0 ? ::operator delete[](object) : ::operator delete(object);
  }
}
