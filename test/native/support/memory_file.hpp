#pragma once

#include <sys/mman.h>
#include <unistd.h>

#include <fstream>
#include <sstream>
#include <string>

class MemoryFile {
 public:
  explicit MemoryFile(const std::string& bytes = "") { std::ofstream(path_, std::ios::binary) << bytes; }
  MemoryFile(const MemoryFile&) = delete;
  MemoryFile& operator=(const MemoryFile&) = delete;
  ~MemoryFile() { close(number_); }

  [[nodiscard]] int number() const { return number_; }
  [[nodiscard]] const char* path() const { return path_.c_str(); }
  [[nodiscard]] std::string bytes() const {
    return (std::ostringstream() << std::ifstream(path_).rdbuf()).str();
  }

 private:
  int number_ = memfd_create("trace", 0);
  std::string path_ = "/proc/self/fd/" + std::to_string(number_);
};
