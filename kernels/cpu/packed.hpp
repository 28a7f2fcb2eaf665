// Factors copied into whole, aligned vectors, for the kernels that read their rows at random.
#pragma once

#include "runtime.hpp"
#include "simd.hpp"

namespace gnlr::GNLR_ISA {

// Copies `count` numbers into `vectors` vectors, and pads with zeros.
template <class T> GNLR_INLINE void pack(const T *from, int count, Vector<T> *to, int vectors) {
  for (int v = 0; v < vectors; ++v)
    to[v] = load_first(from + v * kLanes<T>, count - v * kLanes<T>);
}

// Each row holds the factor's row, then the same row of its companion if it has one, so that
// one prefetch stream serves both. Biases lie apart: inside, rank 32 would pay for 48.
template <class T> class Packed {
public:
  Packed(Factor<T> factor, const T *companion, int threads)
      : vectors(blocks_of(kLanes<T>, factor.rank)), parts(companion ? 2 : 1),
        stride(vectors * parts), size_(factor.rows),
        rows_(sizeof(Vector<T>) * factor.rows * stride), biases_(sizeof(T) * factor.rows * parts) {
    constexpr Offset kTaskRows = 1024;
    const Factor<T> sources[] = {factor, {companion, factor.rows, factor.rank, factor.biased}};
    threads = threads_worth(8.0 * factor.rows * stride, threads);
    parallel_for(blocks_of(kTaskRows, factor.rows), threads, [&](Offset task) {
      const Offset end = smaller(factor.rows, (task + 1) * kTaskRows);
      for (Offset i = task * kTaskRows; i < end; ++i)
        for (int part = 0; part < parts; ++part) {
          Vector<T> *to = rows_.as<Vector<T>>() + i * stride + part * vectors;
          pack(sources[part].row(i), factor.rank, to, vectors);
          biases_.as<T>()[part * size_ + i] = sources[part].bias(i);
        }
    });
  }

  Vector<T> *row(Offset i) const { return rows_.as<Vector<T>>() + i * stride; }
  const T *biases(int part) const { return biases_.as<T>() + part * size_; }

  const int vectors; // in one part of a row
  const int parts;
  const int stride;

private:
  const Offset size_;
  Memory rows_, biases_;
};

// The values of up to a vector of entries. Spare lanes hold no particular number.
template <class T>
GNLR_INLINE Vector<T> load_values(EntryValues<T> values, Offset entry, int count) {
  if (values.plain)
    return load_first(values.plain + entry, count);
  return load_bytes<T>(values.halves + entry, count) * T(0.5);
}

template <class T>
GNLR_INLINE Vector<T> load_values(const RowSystems<T> &systems, Offset entry, int count) {
  return (load_values(systems.values, entry, count) - systems.shift) * (1 / systems.scale);
}

// Their weights, which are zero in spare lanes.
template <class T>
GNLR_INLINE Vector<T> load_weights(const RowSystems<T> &systems, Offset entry, const Index *columns,
                                   int count) {
  static constexpr T kOnes[16] = {1, 1, 1, 1, 1, 1, 1, 1, 1, 1, 1, 1, 1, 1, 1, 1};
  const Vector<T> own = load_first(systems.weights ? systems.weights + entry : kOnes, count);
  if (!systems.other_weights)
    return own;
  return own * gather(systems.other_weights, columns, count);
}

struct Entries {
  Offset row, begin, end;
  Offset horizon; // those up to here come soon, and are worth prefetching
};

// The columns of a chunk of entries, and as many from further on, which are for prefetching.
template <int Most> class ChunkColumns {
public:
  GNLR_INLINE void load(const Pattern &pattern, Entries entries, Offset entry, int count,
                        int distance) {
    const Offset further = smaller(entry + distance, entries.horizon - count);
    own = pattern.columns(entries.row, entry, further + count, room_);
    ahead = own + (further - entry);
  }

  const Index *own, *ahead;

private:
  Index room_[2 * Most];
};

template <class Word> GNLR_INLINE void prefetch(const Word *from, int words) {
  for (int byte = 0; byte < words * int(sizeof(Word)); byte += kCacheLine)
    __builtin_prefetch(reinterpret_cast<const char *>(from) + byte);
}

} // namespace gnlr::GNLR_ISA
