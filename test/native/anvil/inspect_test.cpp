#include <doctest.h>
#include <sys/mman.h>
#include <unistd.h>

#include <atomic>
#include <cmath>
#include <map>
#include <memory>
#include <random>
#include <span>
#include <thread>

#include "heapsmith/anvil/inspected_heap.hpp"
#include "support/model.hpp"

namespace inspection {
namespace {

using namespace heapsmith;
using anvil::Controls;

/// The one heap, sampling for a scope.
struct Sampling : anvil::InspectedHeap {
  explicit Sampling(const char* mean) {
    if (anvil::record().head.magic == 0) {
      slots().set_retention({});
      Controls::start({});
    }
    REQUIRE(Controls::set("sample", mean) == 0);
  }
  Sampling(const Sampling&) = delete;
  Sampling& operator=(const Sampling&) = delete;

  ~Sampling() {
    Controls::set("sample", "off");
    trim();
  }
};

std::unique_ptr<anvil_stats> own_stats() {
  auto stats = std::make_unique<anvil_stats>();
  REQUIRE(anvil::get_stats(stats.get(), sizeof(anvil_stats)) == 0);
  return stats;
}

/// Each sampled block, and its size.
std::map<std::uint64_t, std::size_t> samples() {
  const inspect::Facts& facts = anvil::record().facts;
  std::map<std::uint64_t, std::size_t> all;
  // NOLINTNEXTLINE(performance-no-int-to-ptr)
  const auto* chunks = reinterpret_cast<const inspect::SampleChunk*>(facts.sample_chunks);
  for (const inspect::SampleChunk& chunk : std::span(chunks, facts.sample_chunk_count)) {
    for (const inspect::Sample& sample : std::span(chunk.samples, inspect::SampleChunk::kSamples)) {
      CHECK((sample.block == 0 || all.emplace(sample.block, sample.size).second));
    }
  }
  return all;
}

/// As the C functions do.
void* allocate(Sampling& heap, std::size_t size) {
  void* block = heap.malloc_quickly(size);
  return block != nullptr ? block : heap.malloc(size);
}

void* resize(Sampling& heap, void* block, std::size_t size) {
  void* moved = heap.resize_quickly(block, size);
  return moved != nullptr ? moved : heap.resize(block, size);
}

void ask(std::size_t key, std::string_view text) {
  inspect::Request& request = anvil::record().requests.at(key);
  request = {.text = {}, .serial = request.serial + 1, .ticket = 0};
  text.copy(request.text.data(), request.text.size());
  request.ticket = request.digest();
}

void ring() { anvil::record().bell.plain = anvil::record().bell.sampling = 0; }

TEST_CASE("the chance of a sample is that of an exponential gap") {
  for (const std::uint64_t size : {0UL, 15UL, 4096UL, 524288UL, 3000000UL, 1UL << 40U}) {
    CHECK(trace::Sampler::chance(size, 524288) ==
          doctest::Approx(-std::expm1(-static_cast<double>(size + 1) / 524288)).epsilon(1e-9).scale(0));
  }
}

TEST_CASE("a heap that samples follows the model, while it is read and its settings change") {
  Sampling heap("8K");
  std::atomic<bool> done = false;
  std::atomic<int> errors = 0;
  std::thread operator_([&] {
    const auto stats = std::make_unique<anvil_stats>();
    for (unsigned turn = 0; !done; ++turn) {
      errors |= Controls::set("sample", std::array{"4K", "64K", "off", "8K"}[turn % 4]) |
                Controls::set("warm-ms", turn % 2 == 0 ? "0" : "auto") |
                Controls::set("soft-limit", turn % 3 == 0 ? "1M" : "none") |
                Controls::set("huge-pages", turn % 2 == 0 ? "off" : "on") |
                anvil::get_stats(stats.get(), sizeof(anvil_stats));
    }
  });
  test::check_model_on_threads<anvil::InspectedHeap>(heap);
  done = true;
  operator_.join();
  CHECK(errors == 0);
  CHECK(samples().empty());
}

TEST_CASE("each sample is a live block of its size, and together they weigh what is live") {
  constexpr std::size_t kMean = 4 * kKiB;
  Sampling heap("4K");
  std::mt19937_64 random(1);
  std::vector<std::pair<void*, std::size_t>> blocks(12000);
  for (std::size_t step = 0; step < 8 * blocks.size(); ++step) {
    auto& [block, size] = blocks[step % blocks.size()];
    const std::size_t wanted = random() % 3 == 0 ? size + (random() % 200) + 1
                                                 : 1 + (random() % (random() % 16 == 0 ? 20000 : 2000));
    if (block != nullptr && random() % 2 == 0) {
      heap.free(std::exchange(block, nullptr));
    }
    block = block != nullptr ? resize(heap, block, wanted) : allocate(heap, wanted);
    size = wanted;
  }
  auto taken = samples();
  double live = 0;
  double weight = 0;
  for (const auto& [block, size] : blocks) {
    live += static_cast<double>(size);
    if (const auto sample = taken.extract(address_of(block))) {
      CHECK(sample.mapped() == size);
      weight += static_cast<double>(size) / trace::Sampler::chance(size, kMean);
    }
    heap.free(block);
  }
  CHECK(taken.empty());
  // That is eight standard errors.
  CHECK(weight / live == doctest::Approx(1).epsilon(0.1).scale(0));
  CHECK(samples().empty());
}

TEST_CASE("blocks that grow or shrink in steps are sampled as if they had been made at their last size") {
  constexpr std::size_t kMean = 64 * kKiB;
  constexpr std::size_t kBlocks = 6000;
  Sampling heap("64K");
  for (const auto [first, last] : {std::array{1000, 3000}, {2000, 12000}, {40000, 10000}, {12000, 3000}}) {
    std::vector<void*> blocks(kBlocks * 12000 / static_cast<std::size_t>(last));
    for (void*& block : blocks) {
      block = allocate(heap, static_cast<std::size_t>(first));
      for (int step = 1; step <= 50; ++step) {
        const int size = first + ((last - first) * step / 50);
        block = resize(heap, block, static_cast<std::size_t>(size));
      }
    }
    // About 1,000 samples, so that is six standard errors.
    CHECK(static_cast<double>(samples().size()) /
              trace::Sampler::chance(static_cast<std::size_t>(last), kMean) ==
          doctest::Approx(static_cast<double>(blocks.size())).epsilon(0.2).scale(0));
    std::ranges::for_each(blocks, [&](void* block) { heap.free(block); });
  }
}

TEST_CASE("the sampler's memory follows the live heap, and not the work") {
  Sampling heap("4K");
  std::vector<void*> blocks(4000);
  std::vector<std::size_t> sampler_bytes;
  for (int round = 0; round < 10; ++round) {
    for (void*& block : blocks) {
      block != nullptr ? heap.free(block) : void();
      block = allocate(heap, 200000);
    }
    sampler_bytes.push_back(own_stats()->sampler_bytes);
  }
  CHECK(sampler_bytes.front() > 4000 * kKiB);
  CHECK(sampler_bytes.back() <= sampler_bytes.front() + (64 * kKiB));
  for (void* block : blocks) {
    heap.free(block);
  }
  CHECK(own_stats()->sampler_bytes < 300 * kKiB);
}

TEST_CASE("the next allocation sees to requests, and checks each as a setting") {
  Sampling heap("off");
  for (int call = 0; call < 100; ++call) {
    heap.free(allocate(heap, 40));
  }
  const inspect::Facts& facts = anvil::record().facts;
  ask(0, "250");
  ask(1, "5 bytes");
  ask(3, std::string(48, '9'));
  ring();
  CHECK(own_stats()->waiting_requests == 3);
  heap.free(allocate(heap, 40));
  CHECK(own_stats()->waiting_requests == 0);
  CHECK(AnvilHeap::slots().retention().warm_ms == 250);
  CHECK(facts.answers[0].refused != facts.answers[0].ticket);
  CHECK(facts.answers[1].refused == facts.answers[1].ticket);
  CHECK(facts.answers[3].refused == facts.answers[3].ticket);

  ask(0, "125");
  anvil::record().requests[0].text[0] = '7';
  ring();
  heap.free(allocate(heap, 40));
  CHECK(facts.warm_ms == 250);
  CHECK_FALSE(Controls::is_rung());
  Controls::set("warm-ms", "auto");
}

TEST_CASE("a look inside takes no number of a standard stream that the program has closed") {
  const Sampling heap("off");
  const int input = dup(STDIN_FILENO);
  close(STDIN_FILENO);
  CHECK(anvil::with_own_stats([](const auto& /*process*/, const auto& /*stats*/) {
          const int file = open("/dev/null", O_RDWR | O_CLOEXEC);
          close(file);
          const long flags = system_call(SYS_fcntl, STDIN_FILENO, F_GETFL);
          return file > STDERR_FILENO && (flags & O_PATH) != 0 ? 0 : EBADF;
        }) == 0);
  CHECK(system_call(SYS_fcntl, STDIN_FILENO, F_GETFD) == -EBADF);
  dup2(input, STDIN_FILENO);
  close(input);
}

TEST_CASE("no damage to the record, or to what it leads to, crashes or hangs its readers") {
  constexpr std::size_t kWords = sizeof(inspect::Facts) / 8;
  Sampling heap("16K");
  std::mt19937_64 random(2);
  std::vector<void*> blocks(500);
  std::ranges::generate(blocks, [&] { return allocate(heap, random() % 30000); });
  // Tables that lead into each other, in rings too.
  const inspect::Scratch<std::array<std::uint64_t, 32 * kKiB>> junk;
  const inspect::Scratch<inspect::Record> copy;
  const auto stats = std::make_unique<anvil_stats>();
  const inspect::Process process;
  const int output = open("/dev/null", O_WRONLY | O_CLOEXEC);
  std::array<std::uint64_t, kWords> words{};
  const auto any_word = [&]() -> std::uint64_t {
    const std::array<std::uint64_t, 7> choices{0,
                                               random() % 300,
                                               UINT64_MAX - (random() % 9),
                                               random() >> (random() % 64),
                                               words[random() % kWords],
                                               address_of(junk->data() + (random() % junk->size())),
                                               address_of(junk->data() + (random() % 4 * 512))};
    return choices[random() % choices.size()];
  };
  std::ranges::generate(*junk, any_word);
  std::array<int, 2> outcomes{};
  for (int round = 0; round < 400; ++round) {
    words = std::bit_cast<decltype(words)>(anvil::record().facts);
    for (std::size_t count = 1 + (random() % 8); count > 0; --count) {
      words[random() % kWords] = any_word();
      (*junk)[random() % 4 * 512] = any_word();
    }
    copy->head = anvil::record().head;
    copy->facts = std::bit_cast<inspect::Facts>(words);
    const int error = inspect::take_stats(process, address_of(&*copy), *stats, 1U << 17U);
    REQUIRE((error == 0 || error == inspect::kDamaged));
    ++outcomes[error == 0 ? 0 : 1];
    if (error == 0) {
      CHECK(inspect::StatsJson::write(process, *stats, output) == 0);
      CHECK(inspect::Snapshot::write(process, address_of(&*copy), *stats, output) ==
            (stats->sample != 0 ? 0 : ENODATA));
    }
  }
  CHECK(std::ranges::min(outcomes) > 10);
  close(output);
  for (void* block : blocks) {
    heap.free(block);
  }
}

}  // namespace
}  // namespace inspection
