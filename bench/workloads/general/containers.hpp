#pragma once

// A small search index in the standard containers, which keeps the most recent documents.

#include <deque>
#include <list>
#include <map>
#include <memory>
#include <string>
#include <unordered_map>
#include <vector>

#include "block.hpp"

namespace general {

class Index {
 public:
  void add(std::size_t serial, Random& random) {
    auto document = std::make_shared<Document>();
    for (std::size_t left = 4 + random.under(1 + random.under(96)); left > 0; --left) {
      const std::string term = make_term(random);
      document->text += term + ' ';
      document->places[term].push_back(static_cast<std::uint32_t>(document->text.size()));
    }
    document->serial = serial;
    for (const auto& [term, places] : document->places) {
      postings_[term].push_back(document);
    }
    documents_.push_back(std::move(document));
  }

  Checksum drop_oldest() {
    const Document& document = *documents_.front();
    Checksum checksum = stamp::read(document.text.data(), document.text.size());
    for (const auto& [term, places] : document.places) {
      const auto found = postings_.find(term);
      checksum = stamp::fold(checksum, found->second.back()->serial + places.back());
      found->second.pop_front();
      if (found->second.empty()) {
        postings_.erase(found);
      }
    }
    documents_.pop_front();
    return checksum;
  }

  [[nodiscard]] std::size_t size() const { return documents_.size(); }

 private:
  struct Document {
    std::size_t serial = 0;
    std::string text;
    std::map<std::string, std::vector<std::uint32_t>> places;
  };

  /// A few terms are common and most are rare. About half are too long to be kept inside a `std::string`.
  static std::string make_term(Random& random) {
    const std::size_t number = random.under(std::size_t{2} << random.under(20));
    return std::to_string(number).append(number * 7 % 26, static_cast<char>('a' + (number % 26)));
  }

  std::deque<std::shared_ptr<const Document>> documents_;
  std::unordered_map<std::string, std::list<std::shared_ptr<const Document>>> postings_;
};

inline Checksum containers(std::size_t live, std::size_t count) {
  Index index;
  Random random(1);
  Checksum checksum = 0;
  for (std::size_t serial = 0; serial < count; ++serial) {
    index.add(serial, random);
    if (index.size() > live) {
      checksum += index.drop_oldest();
    }
  }
  while (index.size() > 0) {
    checksum += index.drop_oldest();
  }
  return checksum;
}

}  // namespace general
