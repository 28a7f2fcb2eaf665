// Reads plain rating files several times faster than a general CSV reader. Plain means: every
// line has the same number of fields, ids are words or else digits with no leading zero, values
// are short decimals, and nothing is quoted. At anything else it gives up, and the general reader
// takes over.
//
// It first finds where the fields of some lines end, and then reads those a column at a time. So no
// field has to wait for the one before it.
#pragma once

#include <algorithm>
#include <array>
#include <numeric>
#include <string>
#include <vector>

#include "indexing/marks.hpp"
#include "indexing/numerals.hpp"
#include "indexing/vocabulary.hpp"

namespace gnlr {

// Where what is read goes. The first two are for the ids of rows and of columns.
struct Triplets {
  std::array<Index *, 2> ids;
  double *values, *times;

  Triplets operator+(Offset lines) const {
    return {{ids[0] + lines, ids[1] + lines}, values + lines, times + lines};
  }
};

using Vocabularies = std::array<Vocabulary *, 2>;

class PlainParser {
public:
  // `roles` has a letter for each field: r for the row id, c the column id, v the value, t the
  // time. R and C are for ids that are words. The separator is one letter, which may be repeated.
  PlainParser(std::string_view separator, std::string_view roles) : separator_(separator[0]) {
    for (const char role : roles)
      roles_.append(roles_.empty() ? 0 : separator.size() - 1, kEmpty).append(1, role);
  }

  // Reads the `lines` lines of `text` that start at `first`, and end where it does. A word that is
  // not yet known gets ~(its place), which `number_new_words` then replaces.
  bool parse(std::string_view text, std::size_t first, Offset lines, Triplets to,
             const Vocabularies &words) const {
    constexpr std::size_t kAtOnce = 1024; // marks
    const std::size_t width = roles_.size();
    std::vector<std::uint32_t> marks(1 + width + kAtOnce + MarkFinder::kStep);
    MarkFinder finder(separator_);
    Offset returns = 0;
    marks[0] = std::uint32_t(first - 1); // each field lies between two marks
    std::size_t count = 0;
    while (first < text.size()) {
      for (; first < text.size() && count < width + kAtOnce; first += MarkFinder::kStep)
        count += finder.find(text, first, &marks[1 + count]);
      const Offset some = count / width;
      if (some > lines || !read_lines({text, marks.data(), width, some}, to, words, returns))
        return false;
      std::copy(&marks[some * width], &marks[count] + 1, marks.begin());
      count -= some * width, lines -= some, to = to + some;
    }
    return lines == 0 && count == 0 && returns == finder.returns && !finder.met_odd_bytes();
  }

  void number_new_words(std::string_view text, Triplets read, Offset lines,
                        const Vocabularies &words) const {
    for (const int side : {0, 1}) {
      Index *const ids = read.ids[side], place = 0, number = 0;
      for (Offset k = 0, end = roles_.find("RC"[side]) == roles_.npos ? 0 : lines; k < end; ++k) {
        if (ids[k] < 0 && ids[k] != place)
          number = number_of(text, ~(place = ids[k]), *words[side]);
        ids[k] = ids[k] < 0 ? number : ids[k];
      }
    }
  }

private:
  static constexpr char kEmpty = '0'; // the role of what lies inside a separator

  // One field of some lines, each of which has `width` marks.
  struct Fields {
    std::string_view text;
    const std::uint32_t *marks;
    std::size_t width;
    Offset lines;
    bool is_last = false;

    std::string_view operator[](Offset line) const {
      const std::uint32_t begin = marks[line * width] + 1, end = marks[line * width + 1];
      return {text.data() + begin, end - begin - (is_last && end > begin && text[end - 1] == '\r')};
    }
  };

  bool read_lines(Fields fields, Triplets to, const Vocabularies &words, Offset &returns) const {
    const std::string_view text = fields.text;
    bool is_plain = true;
    for (Offset line = 0; line < fields.lines; ++line) {
      const std::uint32_t begin = fields.marks[line * fields.width] + 1;
      const std::uint32_t end = fields.marks[(line + 1) * fields.width];
      is_plain &= (text[begin] != '#') & (text[end] == '\n');
      returns += end > begin && text[end - 1] == '\r';
    }
    for (std::size_t k = 0; is_plain && k < roles_.size(); ++k, ++fields.marks) {
      const char role = roles_[k];
      const int side = role == 'c' || role == 'C';
      fields.is_last = k + 1 == roles_.size();
      if (role == 'r' || role == 'c')
        is_plain = read_each(fields, to.ids[side], read_id);
      else if (role == 'R' || role == 'C')
        is_plain = read_words(fields, to.ids[side], *words[side]);
      else if (role == 'v' || role == 't')
        is_plain = read_each(fields, role == 'v' ? to.values : to.times, read_decimal);
      for (Offset line = 0; role == kEmpty && line < fields.lines; ++line)
        is_plain &= fields[line].empty();
    }
    return is_plain;
  }

  template <class Number, class Read> static bool read_each(Fields fields, Number *to, Read read) {
    const char *const end = fields.text.data() + fields.text.size();
    bool is_plain = true;
    for (Offset line = 0; line < fields.lines; ++line)
      is_plain &= read(fields[line], end, to[line]);
    return is_plain;
  }

  // Some lines at a time, so that their slots are fetched from memory together.
  static bool read_words(Fields fields, Index *ids, const Vocabulary &known) {
    constexpr Offset kAtOnce = 32;
    const char *const start = fields.text.data(), *const end = start + fields.text.size();
    Vocabulary::Key keys[1 + kAtOnce] = {};
    for (Offset first = 0; first < fields.lines; first += kAtOnce, keys[0] = keys[kAtOnce]) {
      const Offset some = std::min(kAtOnce, fields.lines - first);
      for (Offset k = 0; k < some; ++k) {
        const std::string_view word = fields[first + k];
        if (word.empty() || word.front() == ' ' || word.back() == ' ')
          return false;
        keys[1 + k] = known.key_of(word, end);
      }
      for (Offset k = 0; k < some; ++k) {
        const Index found = keys[1 + k] == keys[k] ? ids[first + k - 1] : known.find(keys[1 + k]);
        const bool is_new = found < 0 && !(keys[1 + k] == keys[k]);
        ids[first + k] = is_new ? ~Index(keys[1 + k].word.data() - start) : found;
      }
    }
    return true;
  }

  Index number_of(std::string_view text, std::size_t place, Vocabulary &known) const {
    std::size_t end = place;
    while (text[end] != separator_ && text[end] != '\n' && text[end] != '\r')
      ++end;
    return known.number_of(
        known.key_of(text.substr(place, end - place), text.data() + text.size()));
  }

  const char separator_;
  std::string roles_;
};

inline Offset count_lines(std::string_view text) {
  Offset count = 0;
  for (std::size_t at = 0; at < text.size(); at += 240) {
    unsigned char few = 0; // a byte-wide count vectorises far better
    for (const char letter : text.substr(at, 240))
      few += letter == '\n';
    count += few;
  }
  return count;
}

// Gives the number of lines read, or -1 if the text is not plain or has more than `room` lines.
inline Offset parse_triplets(std::string_view text, const PlainParser &parser, Triplets to,
                             Offset room, const Vocabularies &words, int threads) {
  if (text.empty() || text.size() >> 31 || text.back() != '\n')
    return -1;
  const int parts = threads_worth(text.size(), threads);
  const auto start = [&](Offset k) {
    return k ? text.find('\n', text.size() * k / parts - 1) + 1 : 0;
  };
  std::vector<Offset> first_line(parts + 1);
  parallel_for(parts, parts, [&](Offset part) {
    first_line[part + 1] = count_lines(text.substr(start(part), start(part + 1) - start(part)));
  });
  std::partial_sum(first_line.begin(), first_line.end(), first_line.begin());
  if (first_line.back() > room)
    return -1;
  std::vector<char> plain(parts);
  parallel_for(parts, parts, [&](Offset part) {
    const Offset first = first_line[part], lines = first_line[part + 1] - first;
    plain[part] =
        parser.parse(text.substr(0, start(part + 1)), start(part), lines, to + first, words);
  });
  if (std::count(plain.begin(), plain.end(), 0))
    return -1;
  parser.number_new_words(text, to, first_line.back(), words);
  return first_line.back();
}

} // namespace gnlr
