#pragma once

#include <charconv>
#include <unordered_map>

#include "files.hpp"
#include "text_reader.hpp"

namespace heapsmith::trace {

/// Writes the thesis's formats, which know no realloc: that becomes a free and a new block.
class TextWriter {
 public:
  TextWriter(const char* path, TextFormat format) : output_(path), format_(format) {}

  void write(const Definition& /*definition*/) {}

  void write(const Event& event) {
    const bool locks = format_ == TextFormat::lockops;
    if (event.kind == Kind::realloc || frees(event.kind)) {
      line('F', event.address, 0, 0);
      handles_.erase(event.address);
    }
    if (event.kind <= Kind::realloc) {
      const std::uint64_t address = event.kind == Kind::realloc ? event.other : event.address;
      handles_[address] = next_handle_++;
      line('N', address, 0, event.size);
    } else if (accesses(event.kind) && !locks) {
      line("LSM"[static_cast<int>(event.kind) - static_cast<int>(Kind::load)], event.address, event.other,
           event.size);
    } else if ((event.kind == Kind::lock || event.kind == Kind::unlock) && locks) {
      line(event.kind == Kind::lock ? 'L' : 'U', event.address, 0, 0);
    }
  }

  void finish(bool /*complete*/) { output_.flush(); }

 private:
  static constexpr std::size_t kDigits = 20;

  /// A block from before the trace has no handle, and is left out where one is needed.
  void line(char operation, std::uint64_t block, std::uint64_t offset, std::uint64_t size) {
    char* next = reinterpret_cast<char*>(output_.reserve(4 * kDigits));
    if (format_ == TextFormat::memtrace) {
      next = std::copy_n(">>>", 3, next);
    } else if (const auto found = handles_.find(block); found != handles_.end()) {
      next = std::to_chars(next, next + kDigits, found->second).ptr;
    } else {
      return;
    }
    *next++ = ' ';
    *next++ = operation;
    for (const std::uint64_t number : {block + offset, size}) {
      *next++ = ' ';
      next = std::to_chars(next, next + kDigits, number).ptr;
    }
    *next++ = '\n';
    output_.commit(reinterpret_cast<std::uint8_t*>(next));
  }

  FileOutput output_;
  TextFormat format_;
  std::unordered_map<std::uint64_t, std::uint64_t> handles_;
  std::uint64_t next_handle_ = 0;
};

}  // namespace heapsmith::trace
