// Numbers the distinct words of a column of text ids, in the order in which they are first met.
#pragma once

#include <algorithm>
#include <cstdint>
#include <cstring>
#include <limits>
#include <stdexcept>
#include <string>
#include <string_view>
#include <vector>

#include "runtime.hpp"

namespace gnlr {

class Vocabulary {
public:
  // A word, made ready to be looked up.
  struct Key {
    std::string_view word;
    std::uint64_t head; // the first eight bytes, which are all of most ids
    std::uint32_t hash;

    bool operator==(const Key &other) const {
      return hash == other.hash && head == other.head && word.size() == other.word.size() &&
             (word.size() <= 8 || word == other.word);
    }
  };

  // Also starts to fetch the word's slot. Eight bytes may be read if they are before `end`.
  Key key_of(std::string_view word, const char *end) const {
    std::uint64_t head = 0, bytes = 0;
    if (end - word.data() < 8 || __BYTE_ORDER__ != __ORDER_LITTLE_ENDIAN__) {
      std::memcpy(&head, word.data(), std::min<std::size_t>(word.size(), 8));
    } else {
      std::memcpy(&head, word.data(), 8);
      head &= word.size() < 8 ? (std::uint64_t(1) << 8 * word.size()) - 1 : ~std::uint64_t(0);
    }
    std::uint64_t hash = mixed(word.size(), head);
    for (std::size_t at = 8; at < word.size(); at += 8, hash = mixed(hash, bytes))
      std::memcpy(&bytes, word.data() + std::min(at, word.size() - 8), 8);
    const Key key{word, head, std::uint32_t(mixed(hash, 0) >> 32)};
    __builtin_prefetch(&slots_[key.hash & (slots_.size() - 1)]);
    return key;
  }

  // It is -1 for a new word. Any number of threads may ask at once.
  Index find(const Key &key) const { return slots_[place_of(key)].number; }

  Index number_of(const Key &key) {
    Slot &slot = slots_[place_of(key)];
    return slot.number < 0 ? added(key, slot) : slot.number;
  }

  // Each word is followed by a newline.
  const std::string &words() const { return words_; }

private:
  struct Slot {
    std::uint64_t head = 0;
    std::uint32_t hash = 0;
    Index number = -1;
  };

  static std::uint64_t mixed(std::uint64_t hash, std::uint64_t bytes) {
    return (hash ^ hash >> 29 ^ bytes) * 0x9e3779b97f4a7c15;
  }

  std::string_view operator[](Index number) const {
    return {words_.data() + starts_[number], starts_[number + 1] - starts_[number] - 1};
  }

  // Words have no zero bytes, so equal heads of under eight bytes are equal words.
  std::size_t place_of(const Key &key) const {
    for (std::size_t place = key.hash;; ++place) {
      const Slot &slot = slots_[place &= slots_.size() - 1];
      if (slot.number < 0 || (slot.hash == key.hash && slot.head == key.head &&
                              (key.word.size() < 8 || (*this)[slot.number] == key.word)))
        return place;
    }
  }

  Index added(const Key &key, Slot &slot) {
    if (starts_.size() > std::size_t(std::numeric_limits<Index>::max()))
      throw std::length_error("there are too many distinct ids");
    const Index number = Index(starts_.size() - 1);
    slot = {key.head, key.hash, number};
    starts_.push_back(words_.append(key.word).append(1, '\n').size());
    if (2 * starts_.size() > slots_.size())
      grow();
    return number;
  }

  void grow() {
    std::vector<Slot> larger(2 * slots_.size());
    for (const Slot slot : slots_) {
      std::size_t place = slot.hash;
      while (slot.number >= 0 && larger[place & (larger.size() - 1)].number >= 0)
        ++place;
      if (slot.number >= 0)
        larger[place & (larger.size() - 1)] = slot;
    }
    slots_.swap(larger);
  }

  std::vector<Slot> slots_ = std::vector<Slot>(16); // open addressing, at most half full
  std::string words_;
  std::vector<std::size_t> starts_ = {0};
};

} // namespace gnlr
