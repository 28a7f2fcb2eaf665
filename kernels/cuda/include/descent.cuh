// The steps of conjugate gradients on one row's system, from the sums of each pass over it.
#ifndef GNLR_DESCENT_CUH
#define GNLR_DESCENT_CUH

#include "entry_pass.cuh"

// What the rows' systems have beside their entries, and where their solutions go.
template <class T> struct RowTerms {
  const T *ridge;
  Offset ridge_row_stride;
  int ridge_column_stride;
  const T *rhs, *bin_weights, *bin_variances;
  int bins, rank, width;
  T *solution, *variance, *neighbours;

  __device__ int bias() const { return rank < width ? rank : -1; }

  // The same with each array starting at this row.
  __device__ __forceinline__ RowTerms of(Offset row) const {
    RowTerms own = *this;
    own.ridge += row * ridge_row_stride;
    own.rhs = advanced(rhs, row * width);
    own.bin_weights = advanced(bin_weights, row * bins);
    own.solution += row * width;
    own.variance = advanced(variance, row * width);
    own.neighbours = advanced(neighbours, row * width);
    return own;
  }
};

// The algebra between the passes, which is that of kernels/cpu/rows/row_descent.hpp. One warp does
// it. After the first pass, the preconditioner's inverse takes the place of two of the sums: it is
// diag(squares) − coupling · neighbours neighboursᵀ.
template <class T> struct Descent {
  const RowTerms<T> row;
  const Workspace<T> own;
  T size = 0; // of the residual, in the preconditioner's metric
  T coupling = 0;
  T misfit = 0;

  // Takes in the sums of pass number `pass`, and readies the operand for any that follows.
  __device__ __forceinline__ void follow(int pass, int steps, T energy, T weighted_counts,
                                         T mean_share) {
    if (pass == 0) {
      begin(energy, weighted_counts, mean_share);
    } else {
      size = own.scalars->size;
      coupling = own.scalars->coupling;
      misfit = own.scalars->misfit;
      step(energy);
    }
    if (pass < steps)
      turn();
    __syncwarp(); // every lane has read the scalars
    if (threadIdx.x % kWarp == 0) {
      own.scalars->size = size;
      own.scalars->coupling = coupling;
      own.scalars->misfit = misfit;
    }
  }

  template <class Body> __device__ __forceinline__ void each_number(Body body) const {
#pragma unroll 1
    for (int k = threadIdx.x % kWarp; k < row.width; k += kWarp)
      body(k);
  }

  __device__ T ridge(int k) const { return row.ridge[k * row.ridge_column_stride]; }
  __device__ T slope(int k, T x) const { return ridge(k) * x - (row.rhs ? row.rhs[k] : T(0)); }

  __device__ T spread(int k) const {
    T sum = 0;
#pragma unroll 8
    for (int bin = 0; bin < row.bins; ++bin)
      sum += row.bin_weights[bin] * row.bin_variances[bin * row.width + k];
    return sum;
  }

  __device__ __forceinline__ void begin(T energy, T weighted_counts, T mean_share) {
    const T share = weighted_counts > 0 ? mean_share / weighted_counts : T(0);
    const auto inverse_of = [](T number) { return number == 0 ? T(0) : 1 / number; };
    T reach = 0, spread_energy = 0;
    each_number([&](int k) {
      const T x = own.operand[k], added = spread(k), diagonal = own.squares[k] + ridge(k) + added;
      const T sum = k == row.bias() ? weighted_counts : own.neighbours[k];
      if (row.variance)
        row.variance[k] = inverse_of(diagonal), row.neighbours[k] = own.neighbours[k];
      own.squares[k] = inverse_of(diagonal - share * sum * sum);
      own.rest[k] = -own.weighted[k] - added * x - slope(k, x);
      reach += sum * (own.neighbours[k] = own.squares[k] * sum), spread_energy += added * x * x;
    });
    coupling = share / (1 + share * sum_over_lanes<kWarp>(reach));
    misfit = energy + sum_over_lanes<kWarp>(spread_energy);
  }

  // To the next direction.
  __device__ __forceinline__ void turn() {
    T plain = 0, along = 0;
    each_number([&](int k) {
      plain += own.squares[k] * own.rest[k] * own.rest[k], along += own.neighbours[k] * own.rest[k];
    });
    along = sum_over_lanes<kWarp>(along);
    const T next_size = larger(sum_over_lanes<kWarp>(plain) - coupling * along * along, T(0));
    const T momentum = size > 0 ? next_size / size : T(0);
    size = next_size;
    each_number([&](int k) {
      own.operand[k] = own.squares[k] * own.rest[k] - coupling * along * own.neighbours[k] +
                       momentum * own.operand[k];
    });
  }

  // The objective falls by length · size. What the penalty does not lose, the misfit does.
  __device__ __forceinline__ void step(T energy) {
    T curvature = 0, change = 0;
    each_number([&](int k) {
      const T direction = own.operand[k], added = (ridge(k) + spread(k)) * direction;
      curvature += added * direction, own.weighted[k] += added;
    });
    curvature = energy + sum_over_lanes<kWarp>(curvature);
    const T length = curvature > 0 ? size / curvature : T(0);
    each_number([&](int k) {
      const T move = length * own.operand[k], x = row.solution[k];
      row.solution[k] = x + move, own.rest[k] -= length * own.weighted[k];
      change += move * (2 * slope(k, x) + ridge(k) * move);
    });
    misfit -= length * size + sum_over_lanes<kWarp>(change);
  }
};

#endif
