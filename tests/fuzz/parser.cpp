// The text parser under libFuzzer. What it accepts must be what a plain reading of the text gives.
// With GNLR_RANDOM_INPUTS, it is instead a program that damages so many files at random.
#include <cmath>
#include <cstdlib>
#include <memory>
#include <random>

#include "indexing/parse.hpp"

namespace {
using namespace gnlr;

const std::string kSeparators[] = {",", "::", " ", "\t"};
const std::string kLayouts[] = {"rcv", "RCvt", "v-Cr", "R", "-v", "rc", "tcR", "Rcv-"};
long accepted = 0;

void require(bool holds) {
  if (!holds)
    std::abort();
}

std::vector<std::string> split(std::string text, const std::string &separator) {
  std::vector<std::string> parts;
  std::size_t start = 0;
  for (std::size_t end; (end = text.find(separator, start)) != text.npos;) {
    parts.push_back(text.substr(start, end - start));
    start = end + separator.size();
  }
  parts.push_back(text.substr(start));
  return parts;
}

// The first byte chooses the separator, the layout, and whether there is too little room.
void check(std::uint8_t choice, const std::string &text) {
  const std::string &separator = kSeparators[choice % 4], &roles = kLayouts[choice / 4 % 8];
  // Buffers of the exact size, so that one byte too far is caught.
  const auto bytes = std::make_unique<char[]>(text.size());
  text.copy(bytes.get(), text.size());
  const Offset room = std::count(text.begin(), text.end(), '\n') - (choice >= 248);
  std::vector<Index> ids[2] = {std::vector<Index>(std::max<Offset>(room, 0)), ids[0]};
  std::vector<double> values(ids[0].size()), times(ids[0].size());
  Vocabulary words[2];
  const Offset count = parse_triplets({bytes.get(), text.size()}, {separator, roles},
                                      {{ids[0].data(), ids[1].data()}, values.data(), times.data()},
                                      ids[0].size(), {&words[0], &words[1]}, 2);
  if (count < 0)
    return;
  ++accepted;
  require(count == room);
  const std::vector<std::string> lines = split(text, "\n"),
                                 known[2] = {split(std::string(words[0].words()), "\n"),
                                             split(std::string(words[1].words()), "\n")};
  for (Offset line = 0; line < count; ++line) {
    const std::string &whole = lines[line];
    const auto fields =
        split(whole.substr(0, whole.size() - (!whole.empty() && whole.back() == '\r')), separator);
    require(fields.size() == roles.size());
    for (std::size_t k = 0; k < roles.size(); ++k) {
      const char role = roles[k];
      const int side = role == 'c' || role == 'C';
      if (role == 'r' || role == 'c') {
        require(std::to_string(ids[side][line]) == fields[k]);
      } else if (role == 'R' || role == 'C') {
        require(known[side].at(ids[side][line]) == fields[k]);
      } else if (role != '-') {
        char *end;
        const double number = std::strtod(fields[k].c_str(), &end);
        require(end == fields[k].c_str() + fields[k].size() && !fields[k].empty());
        require(number == (role == 'v' ? values : times)[line]);
      }
    }
  }
}

} // namespace

extern "C" int LLVMFuzzerTestOneInput(const std::uint8_t *data, std::size_t size) {
  if (size > 0)
    check(data[0], std::string(data + 1, data + size));
  return 0;
}

#ifdef GNLR_RANDOM_INPUTS
int main() {
  const std::string pieces[] = {
      "0",  "7",  "12345678", "999999999999999999999", ".", "-", "\"", " ",
      "\t", "\r", "\n",       std::string(1, '\0'),    ",", ":", "#",  "\xff"};
  std::mt19937 random(0);
  for (long left = GNLR_RANDOM_INPUTS; left > 0; --left) {
    const std::uint8_t choice = random();
    const std::size_t width = kLayouts[choice / 4 % 8].size();
    std::string text;
    for (int line = random() % 1000 ? random() % 12 : 30000; line >= 0; --line)
      for (std::size_t field = 1; field <= width; ++field)
        text += std::to_string(random() >> (random() % 28 + 3)) +
                (field < width ? kSeparators[choice % 4] : "\n");
    for (int changes = random() % 3; changes > 0 && !text.empty(); --changes)
      text.replace(random() % text.size(), random() % 3, pieces[random() % 16]);
    check(choice, text);
  }
  return accepted == 0;
}
#endif
