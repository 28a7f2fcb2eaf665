// Numbers from fields of text. Each reader gives false if its field is not plainly such a number,
// and may look at any bytes from the field's start to `end`.
#pragma once

#include <cstring>
#include <string_view>

#include "pattern.hpp"

namespace gnlr {

// Up to eight digits at once, joined into pairs, fours, and eight.
inline bool read_few_digits(std::string_view digits, const char *end, std::uint64_t &number) {
  constexpr std::uint64_t kEach = 0x0101010101010101;
  std::uint64_t word = 0;
  if (end - digits.data() >= 8 && __BYTE_ORDER__ == __ORDER_LITTLE_ENDIAN__)
    std::memcpy(&word, digits.data(), 8);
  else
    for (std::size_t k = 0; k < digits.size(); ++k)
      word |= std::uint64_t(std::uint8_t(digits[k])) << 8 * k;
  word = (word ^ kEach * '0') << (64 - 8 * digits.size());
  const bool are_digits = (((word + kEach * (128 - 10)) | word) & kEach * 128) == 0;
  word = (word * 10 + (word >> 8)) & 0x00ff00ff00ff00ff;
  word = (word * 100 + (word >> 16)) & 0x0000ffff0000ffff;
  number = (word * 10000 + (word >> 32)) & 0xffffffff;
  return are_digits;
}

// From one to sixteen.
__attribute__((always_inline)) inline bool read_digits(std::string_view digits, const char *end,
                                                       std::uint64_t &number) {
  if (digits.size() - 1 < 8)
    return read_few_digits(digits, end, number);
  if (digits.size() - 1 >= 16)
    return number = 0, false;
  std::uint64_t high, low;
  const std::size_t first = digits.size() - 8;
  const bool are_digits = read_few_digits(digits.substr(0, first), end, high);
  const bool are_all = read_few_digits(digits.substr(first), end, low) && are_digits;
  number = high * 100000000 + low;
  return are_all;
}

constexpr auto read_id = [](std::string_view field, const char *end, Index &id) -> bool {
  std::uint64_t number;
  const bool is_number = read_digits(field, end, number);
  id = Index(number);
  return is_number & (field.size() <= 9) & ((field.size() == 1) | (*field.data() != '0'));
};

// Up to 15 digits, both the number and the power are exact, so the quotient rounds correctly.
inline bool read_any_decimal(std::string_view field, const char *end, double &value) {
  static constexpr double kPowers[] = {1e0, 1e1, 1e2,  1e3,  1e4,  1e5,  1e6,  1e7,
                                       1e8, 1e9, 1e10, 1e11, 1e12, 1e13, 1e14, 1e15};
  const bool is_negative = *field.data() == '-';
  field.remove_prefix(is_negative);
  std::uint64_t whole, fraction = 0;
  std::size_t decimals = 0;
  if (field.size() > 15 || !read_digits(field, end, whole)) {
    const std::size_t point = field.find('.');
    if (point == field.npos || field.size() > 16 ||
        !read_digits(field.substr(0, point), end, whole))
      return false;
    decimals = field.size() - point - 1;
    if (decimals > 0 && !read_digits(field.substr(point + 1), end, fraction))
      return false;
  }
  const double power = kPowers[decimals];
  value = (is_negative ? -1 : 1) *
          (double(std::int64_t(whole)) * power + double(std::int64_t(fraction))) / power;
  return true;
}

// Ratings such as 4 and 3.5 take one path, with no branch on which of the two they are like.
constexpr auto read_decimal = [](std::string_view field, const char *end, double &value) -> bool {
  const char *const at = field.data();
  if ((field.size() | 2) == 3) {
    const unsigned has_tenths = unsigned(field.size() / 2);
    const unsigned whole = unsigned(*at) - '0', last = unsigned(field.back()) - '0';
    if ((whole < 10) & (last < 10) & (!has_tenths | (at[1] == '.')))
      return value = int(10 * whole + has_tenths * last) / 10.0, true;
  }
  return read_any_decimal(field, end, value);
};

} // namespace gnlr
