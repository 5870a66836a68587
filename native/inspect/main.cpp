// heapsmith-inspect: looks into a process that runs under Anvil, for lib/inspect/inspector.ts. It is a
// program of its own so that it can be stopped, should the kernel make it wait.
//
//   PID FOLDER stats                    prints the JSON
//   PID FOLDER snapshot                 prints the trace
//   PID FOLDER ask WAIT_MS KEY VALUE…   prints for each: done, waiting, refused or replaced
//   check KEY VALUE…                    for a bad one, prints its place and what was expected
//
// FOLDER is the process's in /proc, and descriptor 3 its `mem`. A failure prints one word to stderr.

#include <sys/file.h>
#include <unistd.h>

#include <algorithm>
#include <chrono>
#include <cstdio>
#include <cstdlib>
#include <memory>
#include <span>
#include <string>
#include <string_view>
#include <vector>

#include "heapsmith/anvil/settings.hpp"
#include "heapsmith/inspect/snapshot.hpp"
#include "heapsmith/inspect/stats_json.hpp"

namespace {

using namespace heapsmith;
using namespace heapsmith::inspect;
using Words = std::span<const std::string_view>;

constexpr int kMemory = 3;

[[noreturn]] void fail(const std::string& why) {
  std::fputs(why.c_str(), stderr);
  std::exit(1);  // NOLINT(concurrency-mt-unsafe)
}

void fail_on(int error) {
  if (error == kDamaged || error == ENODATA) {
    fail(error == kDamaged ? "damaged" : "not-sampling");
  }
  if (error != 0) {
    fail("error " + std::to_string(error));
  }
}

/// A process may have several, as a Rust program's beside a preloaded one. That with the higher peak wins.
std::uint64_t find_record(const Process& process) {
  std::string why = "not-anvil";
  std::uint64_t best = 0;
  std::uint64_t most = 0;
  std::make_unique<Modules>(process)->for_each([&](const Module& module) {
    const auto head = process.at<Head>(module.record);
    if (module.record == 0) {
      why = module.path.ends_with("/libanvil.so") ? "version 0" : why;
    } else if (head.magic != kMagic) {
      why = head.magic == 0 ? "not-started" : "damaged";
    } else if (head.version != kVersion) {
      why = "version " + std::to_string(head.version);
    } else if (const std::uint64_t peak =
                   process.at(process.at<Facts>(module.record + offsetof(Record, facts)).plan.spans.peak);
               peak >= most) {
      best = module.record;
      most = peak;
    }
  });
  if (best == 0) {
    fail(why);
  }
  return best;
}

std::size_t key_of(std::string_view name) {
  return static_cast<std::size_t>(std::ranges::find(kKeys, name) - kKeys.begin());
}

void check(Words pairs) {
  for (std::size_t place = 0; place + 1 < pairs.size(); place += 2) {
    const variables::Variable<anvil::Settings>& variable = anvil::kVariables.at(key_of(pairs[place]));
    if (anvil::Settings settings; pairs[place + 1].size() >= Request().text.size() ||
                                  !variable.assign(settings, text::trimmed(pairs[place + 1]))) {
      std::printf("%zu %s", place / 2, std::string(variable.expected).c_str());
      return;
    }
  }
}

template <class Value>
void write_at(std::uint64_t address, const Value& value) {
  if (pwrite(kMemory, &value, sizeof value, static_cast<off_t>(address)) != sizeof value) {
    fail("not-writable");
  }
}

class Asked {
 public:
  Asked(const Process& process, std::uint64_t record, std::size_t key, std::string_view text)
      : request_at_(record + offsetof(Record, requests) + (key * sizeof(Request))),
        answer_at_(record + offsetof(Record, facts) + offsetof(Facts, answers) + (key * sizeof(Answer))) {
    Request request{.text = {}, .serial = process.at<Request>(request_at_).serial + 1, .ticket = 0};
    text.copy(request.text.data(), request.text.size() - 1);
    ticket_ = request.ticket = request.digest();
    write_at(request_at_, request);
  }

  /// Anvil writes the refusal first, so that is read last.
  [[nodiscard]] std::string_view outcome(const Process& process) const {
    if (process.at<Answer>(answer_at_).ticket == ticket_) {
      return process.at<Answer>(answer_at_).refused == ticket_ ? "refused" : "done";
    }
    return process.at<Request>(request_at_).ticket == ticket_ ? "waiting" : "replaced";
  }

 private:
  std::uint64_t request_at_;
  std::uint64_t answer_at_;
  std::uint64_t ticket_ = 0;
};

void ask(const Process& process, std::uint64_t record, std::chrono::milliseconds patience, Words pairs) {
  const auto facts = process.at<Facts>(record + offsetof(Record, facts));
  if (facts.is_checking != 0) {
    fail("checking");
  }
  std::vector<Asked> all;
  flock(kMemory, LOCK_EX);
  for (std::size_t place = 0; place + 1 < pairs.size(); place += 2) {
    all.emplace_back(process, record, key_of(pairs[place]), pairs[place + 1]);
  }
  write_at(record + offsetof(Record, bell), std::array<std::byte, sizeof(Bell)>{});
  flock(kMemory, LOCK_UN);
  const auto waits = [&](const Asked& asked) { return asked.outcome(process) == "waiting"; };
  for (const auto end = std::chrono::steady_clock::now() + patience;
       std::ranges::any_of(all, waits) && std::chrono::steady_clock::now() < end;) {
    usleep(2000);
  }
  if (process.at<Head>(record).magic != kMagic) {
    fail("damaged");
  }
  for (const Asked& asked : all) {
    std::printf("%s\n", std::string(asked.outcome(process)).c_str());
  }
}

}  // namespace

int main(int count, char** arguments) {
  const std::vector<std::string_view> words(arguments + 1, arguments + count);
  if (!words.empty() && words[0] == "check") {
    check(Words(words).subspan(1));
    return 0;
  }
  if (words.size() < 3) {
    fail("usage");
  }
  const auto number = [&](std::size_t place) { return text::parse_count(words.at(place)).value_or(0); };
  const Process process(static_cast<std::uint32_t>(number(0)), words[1], kMemory);
  const std::uint64_t record = find_record(process);
  if (words[2] == "ask") {
    const std::chrono::milliseconds patience(number(3));
    ask(process, record, patience, Words(words).subspan(4));
    return 0;
  }
  const auto stats = std::make_unique<anvil_stats>();
  fail_on(take_stats(process, record, *stats));
  fail_on(words[2] == "stats" ? StatsJson::write(process, *stats, STDOUT_FILENO)
                              : Snapshot::write(process, record, *stats, STDOUT_FILENO));
  return 0;
}
