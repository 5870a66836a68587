// heapsmith-trace, the engine under lib/trace/, which checks the arguments. Results are JSON on stdout.
//
//   survey TRACE
//   outline TRACE...                   a survey of each, with no stacks
//   weave OUTPUT                       with the members on stdin
//   modules TRACE EVENTS               those of its first events
//   profile TRACE EVENTS               with the Grouping on stdin
//   import TEXT FORMAT TRACE           exits with 3 if the last line was cut short
//   export TRACE EVENTS RULE... FORMAT OUTPUT
//   script TRACE EVENTS RULE... ROUNDS SHARE KEEP-THREADS OUTPUT
//   split TRACE                        the streams of a packed trace; exits with 3 if it is damaged
//   join RECORDS CODES TRACE           for a packed trace of version 2
//   settle TRACE...                    appends the tails that processes have left; says for each if it did
//   merge RECORDED OUTPUT              with lackey's stream on stdin; exits with 3 if it held no event
//
// A format is the number of a TextFormat, or -1 for a trace. A rule is the four fields of a LockRule.

#include <csignal>
#include <iostream>
#include <span>
#include <string>

#include "analysis/profiler.hpp"
#include "analysis/rewrite.hpp"
#include "analysis/survey.hpp"
#include "format/join.hpp"
#include "format/lackey.hpp"
#include "format/split.hpp"
#include "format/tail.hpp"
#include "format/text_writer.hpp"
#include "service/weaver.hpp"

namespace {

using namespace heapsmith::trace;

constexpr int kPartial = 3;

class Arguments {
 public:
  explicit Arguments(std::span<char*> words) : words_(words) {}

  const char* word() {
    if (words_.empty()) {
      throw std::runtime_error("an argument is missing");
    }
    return std::exchange(words_, words_.subspan(1)).front();
  }

  [[nodiscard]] bool empty() const { return words_.empty(); }
  double number() { return std::stod(word()); }
  std::uint64_t count() { return std::stoull(word()); }
  LockRule rule() { return {static_cast<LockRule::Kind>(count()), number(), number(), number()}; }

 private:
  std::span<char*> words_;
};

/// Since GCC 13 the headers leave this to libstdc++, and an older one leaves it to the headers.
const std::ios_base::Init kStreams;

/// A count on a line, and then the bytes of as many numbers.
template <class Number>
void read_list(std::vector<Number>& list) {
  std::size_t count = 0;
  (std::cin >> count).ignore();
  list.resize(list.size() + count);
  std::cin.read(reinterpret_cast<char*>(std::span(list).last(count).data()),
                static_cast<std::streamsize>(count * sizeof(Number)));
}

/// Each member is its start, its end, its exit, its parent from 1 and the events of that; and a path that
/// ends in a zero byte.
void weave(const char* path) {
  std::size_t count = 0;
  std::cin >> count;
  if (count - 1 >= Weaver::kMostMembers) {
    throw std::runtime_error("there are more than " + std::to_string(Weaver::kMostMembers) +
                             " traces; give fewer");
  }
  std::vector<Member> members(count);
  for (Member& member : members) {
    unsigned exit = 0;
    std::size_t parent = 0;
    (std::cin >> member.start >> member.end >> exit >> parent >> member.parent_events).ignore();
    std::getline(std::cin, member.path, '\0');
    member.exit = static_cast<Member::Exit>(exit);
    member.parent = parent != 0 ? &members.at(parent - 1) : nullptr;
  }
  Writer writer(path);
  Weaver(members, writer).run();
  json::print(std::cout, members);
}

void outline(const char* path, Arguments others) {
  for (char separator = '['; path != nullptr; path = others.empty() ? nullptr : others.word()) {
    std::cout << std::exchange(separator, ',');
    Survey(path, UINT64_MAX, true).print(std::cout);
  }
  std::cout << ']';
}

void profile(const char* path, std::uint64_t events) {
  Grouping grouping;
  read_list(grouping.path_of_stack);
  read_list(grouping.function_of_path);
  read_list(grouping.function_of_site);
  read_list(grouping.type_of_site);
  read_list(grouping.threads);
  read_list(grouping.excused_paths);
  read_list(grouping.moments);
  read_list(grouping.marks);
  std::cin >> grouping.sample_bytes >> grouping.clean_up >> grouping.counts_each_stack;
  Source reader(path);
  Profiler profiler(std::move(grouping));
  LiveBlocks blocks(profiler);
  blocks.follow(reader, events);
  blocks.blocks().for_each([&](std::uint64_t, const Profiler::Block& block) { profiler.left(block); });
  profiler.print(std::cout, blocks.unknown_frees());
}

int import_text(const char* path, Arguments arguments) {
  const auto format = static_cast<TextFormat>(arguments.count());
  Lines lines(path);
  Writer writer(arguments.word());
  const bool whole = TextReader(format, writer).read(lines);
  writer.finish(whole);
  return whole ? 0 : kPartial;
}

void export_trace(const char* path, Arguments arguments) {
  const std::uint64_t events = arguments.count();
  const LockRule rule = arguments.rule();
  if (const double format = arguments.number(); format < 0) {
    Writer writer(arguments.word(), Reader(path).header());
    copy_trace(path, events, rule, writer);
  } else {
    TextWriter writer(arguments.word(), static_cast<TextFormat>(static_cast<int>(format)));
    copy_trace(path, events, rule, writer);
  }
}

/// The program must not suffer: Ctrl-C is for it, and its stream is read to the end whatever goes wrong here.
int merge(const char* recorded_path, const char* path) {
  std::signal(SIGINT, SIG_IGN);
  std::signal(SIGXFSZ, SIG_IGN);
  Lines lackey("-");
  try {
    return merge_accesses(lackey, recorded_path, path) ? 0 : kPartial;
  } catch (const std::exception&) {
    for (std::string_view line; lackey.next(line) && line != "end";) {
    }
    throw;
  }
}

void settle(const char* path, Arguments others) {
  std::signal(SIGXFSZ, SIG_IGN);
  std::vector<int> appended;
  for (Path tail{}; path != nullptr; path = others.empty() ? nullptr : others.word()) {
    const int trace = open(path, O_RDWR | O_CLOEXEC | O_NOFOLLOW | O_NONBLOCK);
    const bool named = trace >= 0 && name_tail(path, tail);
    appended.push_back(named && settle_tail(trace, tail.data()) == Settled::appended ? 1 : 0);
    close(trace);
  }
  json::print(std::cout, appended);
}

int run(Arguments arguments) {
  const std::string command = arguments.word();
  const char* path = arguments.word();
  if (command == "survey") {
    Survey(path).print(std::cout);
  } else if (command == "outline") {
    outline(path, arguments);
  } else if (command == "weave") {
    weave(path);
  } else if (command == "modules") {
    json::print(std::cout, Survey(path, arguments.count(), true).modules());
  } else if (command == "profile") {
    profile(path, arguments.count());
  } else if (command == "split") {
    Reader reader(path);
    return split(reader, File("-", O_WRONLY)) ? 0 : kPartial;
  } else if (command == "join") {
    Reader records(path);
    const File codes(arguments.word(), O_RDONLY);
    join(records, codes, arguments.word());
  } else if (command == "settle") {
    settle(path, arguments);
  } else if (command == "import") {
    return import_text(path, arguments);
  } else if (command == "export") {
    export_trace(path, arguments);
  } else if (command == "script") {
    const std::uint64_t events = arguments.count();
    const LockRule rule = arguments.rule();
    const Rounds rounds{arguments.count(), arguments.number()};
    const bool keep_threads = arguments.count() != 0;
    write_script(path, events, rule, rounds, arguments.word(), std::cout, keep_threads);
  } else {
    return merge(path, arguments.word());
  }
  return 0;
}

}  // namespace

int main(int argc, char** argv) {
  std::ios::sync_with_stdio(false);
  try {
    return run(Arguments(std::span(argv, argc).subspan(1)));
  } catch (const std::bad_alloc&) {
    std::cerr << "there is not enough memory to follow its live blocks\n";
  } catch (const std::exception& error) {
    std::cerr << error.what() << '\n';
  }
  return 1;
}
