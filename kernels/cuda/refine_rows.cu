// All the conjugate-gradient steps of every row, in one launch. A warp serves a short row. A block
// serves a long one: its warps share the entries, and their sums are added in a fixed order.
#include "include/entry_pass.cuh"

// What one row's system has beside its entries. Each array is that row's own.
template <class T> struct RowTerms {
  const T *ridge, *pull, *bin_weights, *bin_variances;
  int ridge_stride, bins, width, bias;
  T *solution, *variance, *neighbours;
};

// The algebra between the passes, which is that of kernels/cpu/rows/row_descent.hpp. One warp does
// it. After the first pass, the preconditioner's inverse takes the place of two of the sums: it is
// diag(squares) − coupling · neighbours neighboursᵀ.
template <class L, class T> struct Descent {
  const RowTerms<T> row;
  Workspace<T, L::kRank> &own;
  T size = 0, coupling = 0,
    misfit = 0; // the first is the residual's, in the preconditioner's metric

  template <class Body> __device__ __forceinline__ void each_number(Body body) const {
#pragma unroll 1
    for (int k = threadIdx.x % kWarp; k < row.width; k += kWarp)
      body(k);
  }

  __device__ T ridge(int k) const { return row.ridge[k * row.ridge_stride]; }
  __device__ T slope(int k, T x) const { return ridge(k) * x - (row.pull ? row.pull[k] : T(0)); }

  __device__ T spread(int k) const {
    T sum = 0;
#pragma unroll 4
    for (int bin = 0; bin < row.bins; ++bin)
      sum += row.bin_weights[bin] * row.bin_variances[bin * row.width + k];
    return sum;
  }

  // Takes in the sums of the other warps of the block, which lie after its own.
  __device__ __forceinline__ void pool(int warps, bool is_first, T &energy, T &mass) const {
    energy = own.energy, mass = is_first ? own.mass : T(0);
#pragma unroll 1
    for (const Workspace<T, L::kRank> *theirs = &own + 1; theirs < &own + warps; ++theirs) {
      energy += theirs->energy, mass += is_first ? theirs->mass : T(0);
      each_number([&](int k) {
        own.weighted[k] += theirs->weighted[k];
        if (is_first)
          own.squares[k] += theirs->squares[k], own.neighbours[k] += theirs->neighbours[k];
      });
    }
  }

  __device__ __forceinline__ void begin(T energy, T mass, T mean_share) {
    const T share = mass > 0 ? mean_share / mass : T(0);
    const auto inverse_of = [](T number) { return number == 0 ? T(0) : 1 / number; };
    T reach = 0, spread_energy = 0;
    each_number([&](int k) {
      const T x = own.operand[k], added = spread(k), diagonal = own.squares[k] + ridge(k) + added;
      const T sum = k == row.bias ? mass : own.neighbours[k];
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

// `order` lists the rows, the longest first, and the first `long_rows` of them get a block each.
template <class T, bool Halved, int Lanes, int Held, bool Weighted>
__global__ void __launch_bounds__(256, sizeof(T) > 4 || Held > 16 ? 1 : 2)
    refine_rows(const Offset *__restrict__ offsets, const Index *__restrict__ indices,
                const Offset *__restrict__ order, Offset rows, Offset long_rows,
                const T *__restrict__ values, T shift, T inverse_scale,
                const T *__restrict__ weights, const Byte *__restrict__ other,
                const T *__restrict__ terms, Index blank, int rank, int width,
                const T *__restrict__ ridge, Offset ridge_row_stride, int ridge_column_stride,
                const T *__restrict__ pull, const T *__restrict__ bin_weights,
                const T *__restrict__ bin_variances, int bins, const T *__restrict__ start,
                int steps, T mean_share, T *__restrict__ solution, T *__restrict__ misfit,
                T *__restrict__ variance, T *__restrict__ neighbours) {
  using L = Layout<T, Halved, Lanes, Held>;
  // The last pass keeps no sums, so half as many lanes can hold a row, and shuffle less.
  constexpr int kDensity = Lanes >= 8 && !Share<L>::kInPlace ? 2 : 1;
  using Denser = Layout<T, Halved, Lanes / kDensity, Held * kDensity>;
  const int lane = threadIdx.x % kWarp, warp = warp_in_block(), warps = blockDim.x / kWarp;
  const bool is_long = blockIdx.x < long_rows, leads = !is_long || warp == 0;
  const Offset place = is_long ? blockIdx.x : long_rows + (blockIdx.x - long_rows) * warps + warp;
  if (place >= rows)
    return;
  const Offset row = order[place], begin = offsets[row];
  const int team = is_long ? warps : 1, bias = rank < width ? rank : -1;
  const auto from = [](auto *array, Offset first) { return array ? array + first : nullptr; };
  const Entries<T> entries{indices + begin,
                           from(values, begin),
                           from(weights, begin),
                           int(offsets[row + 1] - begin),
                           is_long ? warp * kWarp : 0,
                           team * kWarp,
                           shift,
                           inverse_scale,
                           {other, terms, L::kBytes, blank},
                           bias};
  Workspace<T, L::kRank> *const spaces = reinterpret_cast<Workspace<T, L::kRank> *>(shared_memory),
                                &own = spaces[warp];
  T *const operand = spaces[is_long ? 0 : warp].operand;
  const auto meet = [&] { is_long ? __syncthreads() : __syncwarp(); };
  const Offset at = row * width;
  Descent<L, T> descent{{ridge + row * ridge_row_stride, from(pull, at),
                         from(bin_weights, row * bins), bin_variances, ridge_column_stride, bins,
                         width, bias, solution + at, from(variance, at), from(neighbours, at)},
                        own};

#pragma unroll 1
  for (int k = lane; leads && k <= L::kRank; k += kWarp)
    operand[k] = k < width ? solution[at + k] = start[at + k] : T(0);
#pragma unroll 1
  for (int step = 0; step <= steps; ++step) {
    meet(); // the operand is ready
    if (step == 0)
      pass_over<kResiduals, Weighted, L>(entries, operand, own);
    else if (step < steps)
      pass_over<kProduct, Weighted, L>(entries, operand, own);
    else
      pass_over<kCurvature, Weighted, Denser>(entries, operand, own);
    meet(); // every warp has its sums
    if (!leads)
      continue;
    T energy, mass;
    descent.pool(team, step == 0, energy, mass);
    step == 0 ? descent.begin(energy, mass, mean_share) : descent.step(energy);
    if (step < steps)
      descent.turn();
  }
  if (leads && lane == 0)
    misfit[row] = descent.misfit;
}
