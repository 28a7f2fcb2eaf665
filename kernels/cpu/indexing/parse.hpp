// Reads plain rating files several times faster than a general CSV reader. Plain means: every
// line has the same number of fields, ids are digits with no leading zero, values are short
// decimals, and nothing is quoted. At anything else it gives up, and the general reader takes over.
#pragma once

#include <algorithm>
#include <cstring>
#include <numeric>
#include <string_view>
#include <vector>

#include "runtime.hpp"

namespace gnlr {

class PlainParser {
public:
  // `roles` has a letter for each field: r for the row id, c the column id, v the value.
  PlainParser(std::string_view separator, std::string_view roles)
      : separator_(separator), roles_(roles) {}

  // The text must end in a newline, which stops every scan below.
  bool parse(std::string_view text, Index *rows, Index *columns, double *values) const {
    for (const char *at = text.data(), *end = at + text.size(); at < end;) {
      for (std::size_t field = 0; field < roles_.size(); ++field) {
        if (field > 0 && !skip_separator(at))
          return false;
        const char role = roles_[field];
        if (!(role == 'r'   ? read_id(at, end, *rows++)
              : role == 'c' ? read_id(at, end, *columns++)
              : role == 'v' ? read_value(at, *values++)
                            : skip_field(at, end)))
          return false;
      }
      at += *at == '\r';
      if (*at++ != '\n')
        return false;
    }
    return true;
  }

private:
  static long read_digits(const char *&at, std::uint64_t &number) {
    const char *const start = at;
    for (unsigned digit; (digit = unsigned(*at) - '0') < 10; ++at)
      number = 10 * number + digit;
    return at - start;
  }

  // The next eight bytes, with the digits turned into 0 to 9, and how many of those lead.
  // Looking at them all at once spares a mispredicted branch at the end of each number.
  static int leading_digits(const char *at, const char *end, std::uint64_t &word) {
    if (end - at < 8 || __BYTE_ORDER__ != __ORDER_LITTLE_ENDIAN__)
      return 0;
    constexpr std::uint64_t kEach = 0x0101010101010101;
    std::memcpy(&word, at, 8);
    word ^= kEach * '0';
    const std::uint64_t others = ((word + kEach * (128 - 10)) | word) & (kEach * 128);
    return others ? __builtin_ctzll(others) / 8 : 8;
  }

  static bool read_id(const char *&at, const char *end, Index &id) {
    const bool zero = *at == '0';
    std::uint64_t number = 0, word;
    long digits = leading_digits(at, end, word);
    if (digits > 0) { // join the digits into pairs, fours, and eight
      word <<= 64 - 8 * digits;
      word = (word * 10 + (word >> 8)) & 0x00ff00ff00ff00ff;
      word = (word * 100 + (word >> 16)) & 0x0000ffff0000ffff;
      number = (word * 10000 + (word >> 32)) & 0xffffffff;
      at += digits;
    }
    digits += read_digits(at, number);
    id = Index(number);
    return digits == 1 || (digits > 1 && digits <= 9 && !zero);
  }

  // Up to 15 digits, both the number and the power are exact, so the quotient rounds correctly.
  static bool read_value(const char *&at, double &value) {
    static constexpr double kPowers[] = {1e0, 1e1, 1e2,  1e3,  1e4,  1e5,  1e6,  1e7,
                                         1e8, 1e9, 1e10, 1e11, 1e12, 1e13, 1e14, 1e15};
    const bool negative = *at == '-';
    at += negative;
    std::uint64_t number = 0;
    const long whole = read_digits(at, number);
    const long decimals = *at == '.' ? read_digits(++at, number) : 0;
    if (whole == 0 || whole + decimals > 15)
      return false;
    value = (negative ? -1.0 : 1.0) * double(std::int64_t(number)) / kPowers[decimals];
    return true;
  }

  bool skip_field(const char *&at, const char *end) const {
    std::uint64_t word;
    at += leading_digits(at, end, word);
    for (const char stop = separator_[0]; *at != stop && *at != '\n' && *at != '\r'; ++at)
      if (*at == '"')
        return false;
    return true;
  }

  bool skip_separator(const char *&at) const {
    for (const char letter : separator_)
      if (*at++ != letter)
        return false;
    return true;
  }

  std::string_view separator_, roles_;
};

// Gives the number of lines read, or -1 if the text is not plain or has more than `room` lines.
inline Offset parse_triplets(std::string_view text, const PlainParser &parser, Index *rows,
                             Index *columns, double *values, Offset room, int threads) {
  if (text.empty() || text.back() != '\n')
    return -1;
  const int parts = threads_worth(text.size(), threads);
  auto part_of = [&](Offset part) {
    auto start = [&](Offset k) { return k ? text.find('\n', text.size() * k / parts - 1) + 1 : 0; };
    return text.substr(start(part), start(part + 1) - start(part));
  };
  std::vector<Offset> first_line(parts + 1);
  parallel_for(parts, parts, [&](Offset part) {
    const std::string_view lines = part_of(part);
    Offset count = 0;
    for (std::size_t at = 0; at < lines.size(); at += 255) {
      unsigned char few = 0; // a byte-wide count vectorises far better
      for (const char letter : lines.substr(at, 255))
        few += letter == '\n';
      count += few;
    }
    first_line[part + 1] = count;
  });
  std::partial_sum(first_line.begin(), first_line.end(), first_line.begin());
  if (first_line.back() > room)
    return -1;
  std::vector<char> plain(parts);
  parallel_for(parts, parts, [&](Offset part) {
    const Offset first = first_line[part];
    plain[part] = parser.parse(part_of(part), rows + first, columns + first, values + first);
  });
  return std::count(plain.begin(), plain.end(), 0) ? -1 : first_line.back();
}

} // namespace gnlr
