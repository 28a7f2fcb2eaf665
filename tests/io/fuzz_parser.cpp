// Feeds the text parser with damaged files, under the sanitizers. Its argument is how many.
#include <cstdlib>
#include <memory>
#include <random>

#include "indexing/parse.hpp"

int main(int, char **arguments) {
  using namespace gnlr;
  const std::string pieces[] = {
      "0",  "7",  "12345678", "999999999999999999999", ".", "-", "\"", " ",
      "\t", "\r", "\n",       std::string(1, '\0'),    ",", ":", "#",  "\xff"};
  const std::string separators[] = {",", "::", " ", "\t"},
                    layouts[] = {"rcv", "RCvt", "v-Cr", "R", "-v"};
  std::mt19937 random(0);
  long accepted = 0;
  for (long left = std::atol(arguments[1]); left > 0; --left) {
    const std::string &separator = separators[random() % 4], &roles = layouts[random() % 5];
    std::string text;
    for (int line = random() % 1000 ? random() % 12 : 30000; line >= 0; --line)
      for (std::size_t field = 1; field <= roles.size(); ++field)
        text += std::to_string(random() >> (random() % 28 + 3)) +
                (field < roles.size() ? separator : "\n");
    for (int changes = random() % 3; changes > 0 && !text.empty(); --changes)
      text.replace(random() % text.size(), random() % 3, pieces[random() % 16]);

    // Buffers of the exact size, so that one byte too far is caught.
    const auto bytes = std::make_unique<char[]>(text.size());
    text.copy(bytes.get(), text.size());
    const Offset room = std::count(text.begin(), text.end(), '\n') - (random() % 20 == 0);
    std::vector<Index> rows(std::max<Offset>(room, 0)), columns(rows.size());
    std::vector<double> values(rows.size()), times(rows.size());
    Vocabulary row_words, column_words;
    const Offset lines =
        parse_triplets({bytes.get(), text.size()}, {separator, roles},
                       {{rows.data(), columns.data()}, values.data(), times.data()}, rows.size(),
                       {&row_words, &column_words}, 2);
    accepted += lines >= 0;
    if (lines >= 0 && lines != room)
      return 1;
  }
  return accepted == 0;
}
