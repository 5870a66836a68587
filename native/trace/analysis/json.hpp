#pragma once

#include <array>
#include <charconv>
#include <cstdint>
#include <ostream>
#include <ranges>
#include <span>
#include <string>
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

/// A long list as one text: the bytes of its numbers, in base 64. That is read ten times as fast.
struct Words {
  std::span<const std::uint32_t> numbers;

  void print(std::ostream& out) const {
    constexpr std::string_view kDigits = "ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz0123456789+/";
    const std::span bytes = std::as_bytes(numbers);
    const auto byte = [&](std::size_t index) {
      return index < bytes.size() ? std::to_integer<unsigned>(bytes[index]) : 0;
    };
    std::string text(((bytes.size() + 2) / 3) * 4, '\0');
    for (std::size_t index = 0, place = 0; index < bytes.size(); index += 3) {
      const unsigned bits = (byte(index) << 16U) | (byte(index + 1) << 8U) | byte(index + 2);
      for (const unsigned shift : {18, 12, 6, 0}) {
        text[place++] = kDigits[(bits >> shift) % 64];
      }
    }
    out << '"' << std::string_view(text).substr(0, ((4 * bytes.size()) + 2) / 3) << '"';
  }
};

template <class... Values>
void object(std::ostream& out, Member<Values>... members) {
  const char* separator = "{\"";
  ((out << std::exchange(separator, ",\"") << members.name << "\":", print(out, members.value)), ...);
  out << '}';
}

}  // namespace heapsmith::trace::json
