// The sums of gram.hpp, for a rank so low that (v, 1, bias) fits in one vector. Then they all
// fit in registers, and one pass with one read for each entry takes half the time of three.
#pragma once

#include "rows/gram.hpp"

namespace gnlr::GNLR_ISA {

template <class T> class NarrowGramBuilder : public GramBlock<T> {
  using V = Vector<T>;
  using Block = GramBlock<T>;
  static constexpr int W = kLanes<T>;
  static constexpr int kChunk = 256, kAhead = 32;

public:
  static bool suits(int rank) { return rank + 2 <= W; }

  static void move_biases_inside(Packed<T> &other, Factor<T> factor) {
    for (Offset j = 0; j < factor.rows; ++j) {
      (*other.row(j))[factor.rank] = 1;
      (*other.row(j))[factor.rank + 1] = factor.bias(j);
    }
  }

  NarrowGramBuilder(const RowSystems<T> &systems, const Packed<T> &other)
      : Block(systems.other.rank, 1), systems_(systems), other_(other) {}

  RowSums<T> build(Offset row, V *block) const {
    T target_squared = 0;
    with_constant<W, 2>(Block::even_rank, [&](auto rows) {
      constexpr int kRows = rows();
      const auto add = systems_.is_weighted() && systems_.other_variance
                           ? add_row<kRows, true, true>
                       : systems_.is_weighted()  ? add_row<kRows, true, false>
                       : systems_.other_variance ? add_row<kRows, false, true>
                                                 : add_row<kRows, false, false>;
      target_squared = add(systems_, other_.row(0), row, block);
    });
    V &sum = block[Block::extra_row(Block::kSum)],
      &target = block[Block::extra_row(Block::kTarget)];
    if (!systems_.values)
      target = V{}, target_squared = 0;
    const int one = systems_.other.rank;
    return {sum[one], target[one], target_squared, sum[one + 1]};
  }

private:
  template <int Rows, bool Weighted, bool WithVariance>
  static T add_row(const RowSystems<T> &systems, const V *packed, Offset row, V *block) {
    constexpr Offset kStride = 1 + WithVariance;
    const Pattern pattern = systems.pattern;
    const Offset bias = systems.other.rank + 1, end = pattern.offsets[row + 1];
    T target_squared = 0;
    for (int i = 0; i < Rows + Block::kExtras; ++i)
      block[i] = V{};
    // Summing each chunk from zero keeps long rows accurate in single precision.
    for (Offset entry = pattern.offsets[row]; entry < end; entry += kChunk) {
      const Offset count = smaller<Offset>(kChunk, end - entry);
      ChunkColumns<kChunk> chunk;
      chunk.load(pattern, {row, entry, end, pattern.entries()}, entry, int(count), kAhead);
      const Index *const columns = chunk.own, *const ahead = chunk.ahead;
      alignas(V) T values[kChunk], weights[kChunk];
      for (int e = 0; e < count; e += W) {
        store(values + e, systems.values ? load_values(systems, entry + e, int(count - e)) : V{});
        if constexpr (Weighted)
          store(weights + e, load_weights(systems, entry + e, columns + e, int(count - e)));
      }
      V sums[Rows + Block::kExtras] = {}, squares = {};
      for (Offset e = 0; e < count; ++e) {
        prefetch(packed + ahead[e] * kStride, kStride);
        const V *f = opaque(packed + columns[e] * kStride);
        const T *numbers = reinterpret_cast<const T *>(f);
        const T w = Weighted ? weights[e] : T(1);
        const V weighted = w * f[0], t = (values[e] - V{}) - numbers[bias];
        GNLR_UNROLL for (int i = 0; i < Rows; ++i) { sums[i] += numbers[i] * weighted; }
        sums[Rows + Block::kSum] += weighted;
        sums[Rows + Block::kTarget] += t * weighted;
        if constexpr (WithVariance)
          sums[Rows + Block::kVariance] += w * f[1];
        squares += w * t * t;
      }
      GNLR_UNROLL for (int i = 0; i < Rows + Block::kExtras; ++i) { block[i] += sums[i]; }
      target_squared += squares[0];
    }
    return target_squared;
  }

  const RowSystems<T> &systems_;
  const Packed<T> &other_;
};

} // namespace gnlr::GNLR_ISA
