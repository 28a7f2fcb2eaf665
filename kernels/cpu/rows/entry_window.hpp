// The next few hundred entries, laid out so that the passes over them need no special cases:
// whatever way they are stored, each has a column, the address of its gathered row, a value and a
// weight, every row's are padded to whole vectors, and there are always more addresses ahead to
// prefetch.
#pragma once

#include "packed.hpp"

namespace gnlr::GNLR_ISA {

// Some entries of one row, in a window.
struct Span {
  int begin, end;
};

template <class T> class EntryWindow {
  using V = Vector<T>;
  static constexpr int W = kLanes<T>, kMostSpans = 64;

public:
  static constexpr int kLongest = 2048; // of one span
  static constexpr int kFull = 1024, kAhead = 64;

  EntryWindow(const RowSystems<T> &systems, const void *gathered, Offset row_bytes)
      : systems_(systems), gathered_(static_cast<const char *>(gathered)), row_bytes_(row_bytes),
        padding_(Index(systems.other.rows)) {}

  // If it is not, it has room for one more span.
  bool is_full() const { return size_ >= kFull || count_ == kMostSpans; }

  void append(Offset owner, Offset row, Offset begin, Offset end) {
    const RowSystems<T> systems = systems_; // a copy that the stores cannot alias
    const int first = size_, count = int(end - begin), padded = blocks_of(W, count) * W;
    systems.pattern.copy_columns(row, begin, end, columns + first);
    store_padding(first + count, W);
    // A whole vector of bytes may be read, beyond the row, wherever the array goes on.
    const int readable = int(smaller<Offset>(padded, systems.pattern.entries() - begin));
    const T factor = 1 / systems.scale, shift = systems.shift;
    T *const to = values + first;
    if (const std::int8_t *const halves = systems.values.halves)
      for (int e = 0; e < padded; e += W)
        store(to + e, (load_bytes<T>(halves + begin + e, readable - e) * T(0.5) - shift) * factor);
    else if (systems.values)
      for (int e = 0; e < padded; e += W)
        store(to + e, (load_first(systems.values.plain + begin + e, count - e) - shift) * factor);
    for (int e = 0; systems.weights && e < padded; e += W)
      store(weights + first + e, load_first(systems.weights + begin + e, count - e));
    owners_[count_] = owner, spans_[count_++] = {first, size_ += padded};
  }

  // Calls body(owner, span) for each, and empties the window.
  template <class Body> GNLR_INLINE void flush(Body body) {
    store_padding(size_, kAhead);
    const char *const gathered = gathered_;
    const std::uint32_t row_bytes = row_bytes_;
    for (int e = 0, end = size_ + kAhead; e < end; ++e)
      rows[e] = gathered + std::uint64_t(std::uint32_t(columns[e])) * row_bytes;
    for (int k = 0; k < count_; ++k)
      body(owners_[k], spans_[k]);
    size_ = count_ = 0;
  }

  // Appends any number of entries, in as many spans, and with as many flushes, as that takes.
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

  static constexpr int kRoom = kFull + kLongest + kAhead;
  alignas(V) const char *rows[kRoom];
  alignas(V) Index columns[kRoom];
  alignas(V) T values[kRoom], weights[kRoom]; // if the systems have any
  alignas(V) T roots[kRoom]; // of the columns' weights, which the first pass leaves here

private:
  GNLR_INLINE void store_padding(int first, int count) {
    for (int e = 0, padding = padding_; e < count; ++e)
      columns[first + e] = padding;
  }

  const RowSystems<T> &systems_;
  const char *const gathered_;
  const Offset row_bytes_;
  const Index padding_;
  int size_ = 0, count_ = 0;  // of entries, and of spans
  Offset owners_[kMostSpans]; // the caller's numbers for their rows
  Span spans_[kMostSpans];
};

} // namespace gnlr::GNLR_ISA
