// The next few hundred entries, laid out so that the passes over them need no special cases:
// whatever way they are stored, each has the address of its gathered row, a target and a weight,
// every row's are padded to whole vectors, and there are always more addresses ahead to prefetch.
#pragma once

#include "packed.hpp"

namespace gnlr::GNLR_ISA {

// All that an entry takes from the other factor besides its row, in one place.
template <class T> class ColumnTerms {
public:
  struct Pair {
    T bias, weight;
  };

  // The last pair is for padding.
  explicit ColumnTerms(const RowSystems<T> &systems)
      : memory_(sizeof(Pair) * (systems.other.rows + 1)) {
    Pair *const pairs = memory_.as<Pair>();
    for (Offset i = 0; i < systems.other.rows; ++i)
      pairs[i] = {systems.other.bias(i), systems.other_weights ? systems.other_weights[i] : T(1)};
    pairs[systems.other.rows] = {0, 0};
  }

  const Pair *pairs() const { return memory_.as<Pair>(); }

private:
  const Memory memory_;
};

// Some entries of one row, in a window.
template <class T> struct Stretch {
  Offset owner; // the caller's number for that row
  int begin, end;
  T weight, bias; // Σ w, and Σ w times the other's bias
};

template <class T> class EntryWindow {
  using V = Vector<T>;
  using Pair = typename ColumnTerms<T>::Pair;
  static constexpr int W = kLanes<T>, kMostStretches = 64;

public:
  static constexpr int kLongest = 2048; // of one stretch
  static constexpr int kFull = 1024, kAhead = 24;

  EntryWindow(const RowSystems<T> &systems, const ColumnTerms<T> &terms, const void *gathered,
              Offset row_bytes)
      : systems_(systems), terms_(terms.pairs()), gathered_(static_cast<const char *>(gathered)),
        row_bytes_(row_bytes), padding_(Index(systems.other.rows)) {}

  // If it is not, it has room for one more stretch.
  bool is_full() const { return size_ >= kFull || count_ == kMostStretches; }

  void append(Offset owner, Offset row, Offset begin, Offset end) {
    const RowSystems<T> systems = systems_; // a copy that the stores cannot alias
    const int first = size_, count = int(end - begin), padded = blocks_of(W, count) * W;
    systems.pattern.copy_columns(row, begin, end, columns_);
    GNLR_UNROLL for (int e = 0; e < W; ++e) { columns_[count + e] = padding_; }
    const Pair *const terms = terms_;
    const char *const gathered = gathered_, **const to = rows + first;
    const Offset row_bytes = row_bytes_;
    for (Offset e = 0; e < padded; e += W)
      GNLR_UNROLL for (int k = 0; k < W; ++k) {
        const Offset column = columns_[e + k];
        pairs_[e + k] = terms[column], to[e + k] = gathered + column * row_bytes;
      }

    // A whole vector may be read, beyond the row, wherever the arrays go on.
    const Offset readable = smaller<Offset>(padded, systems.pattern.entries() - begin);
    const T factor = 1 / systems.scale;
    V weight = {}, bias = {};
    for (int e = 0; e < padded; e += W) {
      const V a = load(&pairs_[e].bias), b = load(&pairs_[e + W / 2].bias);
      const V biases = every_other<T, 0>(a, b);
      V w = every_other<T, 1>(a, b), target = {};
      if (systems.weights)
        w *= load_first(systems.weights + begin + e, count - e);
      if (systems.values.halves)
        target = load_bytes<T>(systems.values.halves + begin + e, int(readable - e)) * T(0.5);
      else if (systems.values)
        target = load_first(systems.values.plain + begin + e, count - e);
      store(targets + first + e, systems.values ? (target - systems.shift) * factor - biases : V{});
      store(weights + first + e, w);
      weight += w, bias += w * biases;
    }
    size_ += padded;
    stretches_[count_++] = {owner, first, size_, sum_lanes<T>(weight), sum_lanes<T>(bias)};
  }

  // Calls body(owner, stretch) for each, and empties the window.
  template <class Body> GNLR_INLINE void flush(Body body) {
    for (int e = 0; e < kAhead; ++e)
      rows[size_ + e] = gathered_;
    for (int k = 0; k < count_; ++k)
      body(stretches_[k].owner, stretches_[k]);
    size_ = count_ = 0;
  }

  // Appends any number of entries, in as many stretches, and with as many flushes, as that takes.
  template <class Body> void feed(Offset owner, Offset row, Offset begin, Offset end, Body body) {
    for (; begin < end; begin += kFull) {
      if (is_full())
        flush(body);
      append(owner, row, begin, smaller<Offset>(begin + kFull, end));
    }
  }

  // For callers that read entries in too many streams for the processor to follow.
  void prefetch(Offset first, Offset end) const {
    const auto lines = [=](auto *array) {
      for (Offset e = first; array && e < end; e += kCacheLine / sizeof *array)
        __builtin_prefetch(array + e);
    };
    lines(systems_.pattern.indices), lines(systems_.pattern.low), lines(systems_.weights);
    lines(systems_.values.plain), lines(systems_.values.halves);
  }

  const char *rows[kFull + kLongest + kAhead];
  alignas(V) T targets[kFull + kLongest], weights[kFull + kLongest];

private:
  const RowSystems<T> &systems_;
  const Pair *const terms_;
  const char *const gathered_;
  const Offset row_bytes_;
  const Index padding_;
  int size_ = 0, count_ = 0; // of entries, and of stretches
  Stretch<T> stretches_[kMostStretches];
  alignas(V) Index columns_[kLongest + W];
  alignas(V) Pair pairs_[kLongest];
};

} // namespace gnlr::GNLR_ISA
