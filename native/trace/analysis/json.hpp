#pragma once

#include <array>
#include <charconv>
#include <cstdint>
#include <ostream>
#include <ranges>
#include <string_view>
#include <type_traits>
#include <utility>

namespace heapsmith::trace::json {

/// An object's member.
template <class Value>
struct Member {
  std::string_view name;
  const Value& value;
};

template <class Value>
Member<Value> member(std::string_view name, const Value& value) {
  return {name, value};
}

/// A number, a text, a range of values, or an object with a `print` of its own.
template <class Value>
void print(std::ostream& out, const Value& value) {  // NOLINT(misc-no-recursion)
  if constexpr (std::is_arithmetic_v<Value>) {
    // A large profile has millions, and a stream takes several times as long over each.
    std::array<char, 32> digits{};
    out.rdbuf()->sputn(digits.data(),
                       std::to_chars(digits.begin(), digits.end(), +value).ptr - digits.data());
  } else if constexpr (std::is_convertible_v<Value, std::string_view>) {
    out << '"';
    for (const char letter : std::string_view(value)) {
      if (static_cast<unsigned char>(letter) < ' ' || letter == '"' || letter == '\\') {
        out << "\\u00" << "0123456789abcdef"[letter / 16] << "0123456789abcdef"[letter % 16];
      } else {
        out << letter;
      }
    }
    out << '"';
  } else if constexpr (std::ranges::range<Value>) {
    out << '[';
    for (const char* separator = ""; const auto& item : value) {
      out << std::exchange(separator, ",");
      print(out, item);
    }
    out << ']';
  } else {
    value.print(out);
  }
}

template <class... Values>
void object(std::ostream& out, Member<Values>... members) {
  const char* separator = "{\"";
  ((out << std::exchange(separator, ",\"") << members.name << "\":", print(out, members.value)), ...);
  out << '}';
}

}  // namespace heapsmith::trace::json
