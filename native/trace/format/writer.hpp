#pragma once

#include "files.hpp"
#include "heapsmith/trace/encoder.hpp"

namespace heapsmith::trace {

/// A trace file for the tools. The recorder has an output of its own.
class Writer {
 public:
  explicit Writer(const char* path, Header header = {}, Fate fate = Fate::usual) : output_(path) {
    header.version = kVersion;
    header.fate = fate;
    output_.write(&header, sizeof header);
  }

  [[gnu::always_inline]] void write(const Event& event) { encoder_.write(event); }
  void write(const Definition& definition) { encoder_.write(definition); }

  void finish(bool complete) {
    if (complete) {
      encoder_.end();
    }
    output_.flush();
  }

 private:
  FileOutput output_;
  Encoder<FileOutput> encoder_{output_};
};

}  // namespace heapsmith::trace
