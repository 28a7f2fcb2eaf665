// Reads plain rating files several times faster than a general CSV reader. Plain means: every
// line has the same number of fields, ids are words or else digits with no leading zero, values
// are short decimals, and nothing is quoted. At anything else it gives up, and the general reader
// takes over.
#pragma once

#include <algorithm>
#include <array>
#include <cstring>
#include <numeric>
#include <string_view>
#include <utility>
#include <vector>

#include "runtime.hpp"
#include "vocabulary.hpp"

namespace gnlr {

class PlainParser {
public:
  // `roles` has a letter for each field: r for the row id, c the column id, v the value, t the
  // time. R and C are for ids that are words.
  PlainParser(std::string_view separator, std::string_view roles)
      : separator_(separator), roles_(roles) {}

  // The text must end in a newline, which stops every scan below.
  // For a word it gives ~distance from `origin`, which `number_words` then replaces. A word that
  // repeats the line before has that line's distance.
  bool parse(std::string_view text, const char *origin, Index *rows, Index *columns, double *values,
             double *times) const {
    std::string_view last_row, last_column;
    for (const char *at = text.data(), *end = at + text.size(); at < end;) {
      if (*at == '#')
        return false;
      for (std::size_t field = 0; field < roles_.size(); ++field) {
        if (field > 0 && !skip_separator(at))
          return false;
        const char role = roles_[field];
        if (!(role == 'r'   ? read_id(at, end, *rows++)
              : role == 'c' ? read_id(at, end, *columns++)
              : role == 'R' ? find_word(at, end, origin, last_row, *rows++)
              : role == 'C' ? find_word(at, end, origin, last_column, *columns++)
              : role == 'v' ? read_value(at, *values++)
              : role == 't' ? read_value(at, *times++)
                            : skip_field(at, end)))
          return false;
      }
      at += *at == '\r';
      if (*at++ != '\n')
        return false;
    }
    return true;
  }

  bool has_role(char role) const { return roles_.find(role) != roles_.npos; }

  // Replaces the distances of those words for which number(key) is not -1. It takes some lines at
  // a time, so that their slots are fetched from memory together.
  template <class Number>
  void number_words(std::string_view text, Index *ids, Offset count, const Vocabulary &known,
                    Number number) const {
    constexpr int kAtOnce = 32;
    const char *const end = text.data() + text.size();
    Vocabulary::Key keys[kAtOnce];
    Index *firsts[kAtOnce], *lasts[kAtOnce];
    for (Index *id = ids, *const stop = ids + count; id < stop;) {
      int some = 0;
      for (; id < stop && some < kAtOnce; ++id) {
        if (*id >= 0)
          continue;
        const char *const start = text.data() + ~*id;
        keys[some] = known.key_of(std::string_view(start, end_of_word(start, end) - start), end);
        for (firsts[some] = id; id + 1 < stop && id[1] == *id;)
          ++id;
        lasts[some++] = id;
      }
      for (int k = 0; k < some; ++k)
        if (const Index found = number(keys[k]); found >= 0)
          for (Index *same = firsts[k]; same <= lasts[k]; ++same)
            *same = found;
    }
  }

private:
  static constexpr std::uint64_t kEach = 0x0101010101010101;

  static bool load_eight(const char *at, const char *end, std::uint64_t &bytes) {
    return end - at >= 8 && __BYTE_ORDER__ == __ORDER_LITTLE_ENDIAN__ && std::memcpy(&bytes, at, 8);
  }

  // The first separator, quotation mark or control character.
  const char *end_of_word(const char *at, const char *end) const {
    const char stop = separator_[0];
    const auto below = [](std::uint64_t bytes, int limit) { // exact for the first such byte
      return (bytes - kEach * limit) & ~bytes & (kEach * 128);
    };
    for (std::uint64_t bytes; load_eight(at, end, bytes); at += 8)
      if (const std::uint64_t ends = below(bytes, ' ') | below(bytes ^ kEach * '"', 1) |
                                     below(bytes ^ kEach * std::uint8_t(stop), 1))
        return at + __builtin_ctzll(ends) / 8;
    while (*at != stop && *at != '"' && std::uint8_t(*at) >= ' ')
      ++at;
    return at;
  }

  // Most words differ from the last in their first bytes, which spares a call.
  static bool is_repeat(std::string_view word, std::string_view last, const char *end) {
    std::uint64_t own, earlier;
    if (!load_eight(word.data(), end, own) || last.empty() || word.empty())
      return false;
    std::memcpy(&earlier, last.data(), 8);
    const std::uint64_t differ = (own ^ earlier) << 8 * (8 - std::min<std::size_t>(word.size(), 8));
    return (differ | (word.size() ^ last.size())) == 0 && (word.size() <= 8 || word == last);
  }

  bool find_word(const char *&at, const char *end, const char *origin, std::string_view &last,
                 Index &distance) const {
    const char *const start = std::exchange(at, end_of_word(at, end));
    if (!is_repeat(std::string_view(start, at - start), last, end))
      last = std::string_view(start, at - start);
    distance = ~Index(last.data() - origin);
    return at > start && *start != ' ' && at[-1] != ' ';
  }

  static long read_digits(const char *&at, std::uint64_t &number) {
    const char *const start = at;
    for (unsigned digit; (digit = unsigned(*at) - '0') < 10; ++at)
      number = 10 * number + digit;
    return at - start;
  }

  // The next eight bytes, with the digits turned into 0 to 9, and how many of those lead.
  // Looking at them all at once spares a mispredicted branch at the end of each number.
  static int leading_digits(const char *at, const char *end, std::uint64_t &word) {
    if (!load_eight(at, end, word))
      return 0;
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
                             Index *columns, double *values, double *times, Offset room,
                             const std::array<Vocabulary *, 2> &words, int threads) {
  if (text.empty() || text.size() >> 31 || text.back() != '\n')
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
    plain[part] = parser.parse(part_of(part), text.data(), rows + first, columns + first,
                               values + first, times + first);
    for (const int side : {0, 1})
      if (plain[part] && parser.has_role("RC"[side]))
        parser.number_words(text, (side ? columns : rows) + first, first_line[part + 1] - first,
                            *words[side], [&](const auto &key) { return words[side]->find(key); });
  });
  if (std::count(plain.begin(), plain.end(), 0))
    return -1;
  for (const int side : {0, 1}) // new words, in the order of the text
    if (parser.has_role("RC"[side]))
      parser.number_words(text, side ? columns : rows, first_line.back(), *words[side],
                          [&](const auto &key) { return words[side]->number_of(key); });
  return first_line.back();
}

} // namespace gnlr
