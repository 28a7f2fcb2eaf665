// One warp's pass over a row's entries, which multiplies by the row's system without
// forming it. Each gathered row f is read once: for f·x, and then for the sums of its multiples.
#ifndef GNLR_ENTRY_PASS_CUH
#define GNLR_ENTRY_PASS_CUH

#include "gathered.cuh"

enum Pass {
  kResiduals, // with r = f·x − t: Σ w r², Σ w r f, Σ w f², Σ w other and Σ w
  kProduct,   // with r = f·x: Σ w r² and Σ w r f
  kCurvature, // with r = f·x: Σ w r²
};

// The entries of a row, or of a segment of one.
template <class T> struct Entries {
  const Index *indices;
  const T *values, *weights;
  int count;
  T shift, inverse_scale;
  Gathered<T> other;
  int bias; // its place in a row, or -1
};

// One warp's room for its sums. It is number `index` of those that lie end to end from `all` on.
template <class T> struct Workspace {
  struct Scalars {
    T energy, weighted_counts; // Σ w r² and Σ w
    T size, coupling, misfit;  // what the row's `Descent` carries from one pass to the next
  };

  T *operand; // the start in the first pass, and the direction in later ones
  T *weighted, *squares, *neighbours, *rest;
  Scalars *scalars;

  // Each of the five vectors has `length` numbers.
  __device__ __forceinline__ Workspace(T *all, Offset index, int length)
      : operand(all + index * (5 * length + 5)), weighted(operand + length),
        squares(weighted + length), neighbours(squares + length), rest(neighbours + length),
        scalars(reinterpret_cast<Scalars *>(rest + length)) {}
};

// A lane's numbers of one such vector. They are in registers, unless those would not suffice: then
// the whole warp is one team, and each lane works where its numbers lie.
template <class L> struct Share {
  using T = typename L::T;
  static constexpr bool kInPlace = L::kHeld * sizeof(T) > 64 && L::kTeams == 1;
  T *const memory;
  T held[L::kHeld];

  __device__ Share(T *memory) : memory(memory) {}
  __device__ auto &operator[](int p) {
    if constexpr (kInPlace) // or the compiler would move them to registers after all
      return const_cast<volatile T &>(memory[L::number(p)]);
    else
      return held[p];
  }

  __device__ __forceinline__ void load() {
#pragma unroll
    for (int p = 0; p < L::kHeld; ++p)
      held[p] = memory[L::number(p)];
  }

  __device__ __forceinline__ void clear() {
#pragma unroll
    for (int p = 0; p < L::kHeld; ++p)
      (*this)[p] = 0;
  }

  __device__ __forceinline__ void add_up() {
    if constexpr (!kInPlace)
      L::sum_over_teams(held, [&](int number, T sum) { memory[number] = sum; });
  }
};

// All that a pass needs of an entry, but for its column's row.
template <class T> struct Entry {
  Index column;
  ColumnTerms<T> terms;
  T value, weight;
};

// Each f has the root of its column's weight in it, and so r is found with that root in it too.
//
// A warp spends most of its time waiting for memory, so it asks for everything early: for the rows
// one turn ahead, for the entries one round of 32 ahead, and for their columns two rounds ahead.
template <Pass P, bool Weighted, class L, class T>
__device__ __forceinline__ void pass_over(const Entries<T> &s, const Workspace<T> &own) {
  const Gathered<T> other = L::own_part(s.other);
  Share<L> x(own.operand), weighted(own.weighted), squares(own.squares), neighbours(own.neighbours);
  x.load();
  if constexpr (P != kCurvature)
    weighted.clear();
  if constexpr (P == kResiduals)
    squares.clear(), neighbours.clear();
  const T own_bias = s.bias < 0 ? T(0) : own.operand[s.bias];
  const auto column_of = [&](int entry) {
    return entry < s.count ? s.indices[entry] : s.other.blank;
  };
  const auto entry_at = [&](int entry, Index column) {
    const bool has_value = P == kResiduals && s.values && entry < s.count;
    return Entry<T>{column, s.other.terms[column], has_value ? s.values[entry] : T(0),
                    Weighted && entry < s.count ? s.weights[entry] : T(1)};
  };
  Entry<T> next = entry_at(L::own_entry(), column_of(L::own_entry()));
  Index column_after_next = column_of(L::own_entry() + kWarp);
  typename L::Words next_rows[L::kBatch];
#pragma unroll
  for (int b = 0; b < L::kBatch; ++b)
    next_rows[b] = L::load(other, L::in_turn(next.column, b));

  T energy = 0, residuals = 0, weighted_counts = 0, biases = 0;
#pragma unroll 1
  for (int start = 0; start < s.count; start += kWarp) {
    const int entry = start + L::own_entry();
    const Index column = next.column;
    const ColumnTerms<T> terms = next.terms;
    const T weight = next.weight;
    T lead = own_bias, own_residual = 0;
    if (P == kResiduals && s.values)
      lead += terms.bias - (next.value - s.shift) * s.inverse_scale;
    lead *= terms.root; // which is 0 beyond the last entry
    next = entry_at(entry + kWarp, column_after_next);
    column_after_next = column_of(entry + 2 * kWarp);

    int left = smaller(s.count - start, kWarp); // to count down saves two instructions a turn
#pragma unroll 1
    for (int turn = 0; left > 0; turn += L::kBatch, left -= L::kBatch * L::kTeams) {
      const Index ahead = turn + L::kBatch < L::kLanes ? column : next.column;
      T f[L::kBatch][L::kHeld], r[L::kBatch];
#pragma unroll
      for (int b = 0; b < L::kBatch; ++b) {
        L::unpack(next_rows[b], f[b]);
        next_rows[b] = L::load(other, L::in_turn(ahead, (turn + L::kBatch + b) % L::kLanes));
      }
#pragma unroll
      for (int b = 0; b < L::kBatch; ++b) {
        r[b] = L::place() == turn + b ? lead : T(0);
#pragma unroll
        for (int p = 0; p < L::kHeld; ++p)
          r[b] += x[p] * f[b][p];
      }
      L::sum_in_teams(r);
#pragma unroll
      for (int b = 0; b < L::kBatch; ++b) {
        own_residual = L::place() == turn + b ? r[b] : own_residual;
        const T w = Weighted && P != kCurvature ? L::in_turn(weight, turn + b) : T(1);
        const T share = P == kResiduals ? L::in_turn(weight * terms.root, turn + b) : T(0);
#pragma unroll
        for (int p = 0; P != kCurvature && p < L::kHeld; ++p) {
          weighted[p] += w * r[b] * f[b][p];
          if constexpr (P == kResiduals)
            squares[p] += w * f[b][p] * f[b][p], neighbours[p] += share * f[b][p];
        }
      }
    }
    const T share = weight * terms.root;
    energy += weight * own_residual * own_residual, residuals += share * own_residual;
    weighted_counts += share * terms.root, biases += share * terms.root * terms.bias;
  }

  energy = sum_over_lanes<kWarp>(energy);
  if constexpr (P != kCurvature)
    weighted.add_up(), residuals = sum_over_lanes<kWarp>(residuals);
  if constexpr (P == kResiduals) {
    squares.add_up(), neighbours.add_up();
    weighted_counts = sum_over_lanes<kWarp>(weighted_counts),
    biases = sum_over_lanes<kWarp>(biases);
  }
  __syncwarp(); // the padding has been written, where the bias may now go
  if (threadIdx.x % kWarp == 0) {
    own.scalars->energy = energy;
    if (P == kResiduals)
      own.scalars->weighted_counts = weighted_counts;
    if (P != kCurvature && s.bias >= 0)
      own.weighted[s.bias] = residuals;
    if (P == kResiduals && s.bias >= 0)
      own.squares[s.bias] = weighted_counts, own.neighbours[s.bias] = biases;
  }
}

// Whether this pass, of 1 + `steps`, sums Σ w r f.
__device__ __forceinline__ bool has_products(int pass, int steps) {
  return pass == 0 || pass < steps;
}

// Copies what a pass has summed from one workspace to another. It takes the whole warp.
template <class T>
__device__ __forceinline__ void keep_sums(const Workspace<T> &from, const Workspace<T> &to,
                                          int width, int pass, int steps) {
#pragma unroll 1
  for (int k = threadIdx.x % kWarp; k < width && has_products(pass, steps); k += kWarp) {
    to.weighted[k] = from.weighted[k];
    if (pass == 0) {
      to.squares[k] = from.squares[k];
      to.neighbours[k] = from.neighbours[k];
    }
  }
  if (threadIdx.x % kWarp == 0) {
    to.scalars->energy = from.scalars->energy;
    to.scalars->weighted_counts = pass == 0 ? from.scalars->weighted_counts : T(0);
  }
}

#endif
