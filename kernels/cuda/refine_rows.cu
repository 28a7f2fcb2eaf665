// All the conjugate-gradient steps of every row, in one launch. A warp serves a short row. A block
// serves a long one: its warps share the entries, and their sums are added in a fixed order.
//
// Lane l owns the numbers l, l + 32, ... of a row, so each gather is one run of memory. A pass
// takes the dot products of 32 entries, and then sums multiples of the same rows, now in the cache.
#include "include/common.cuh"

template <class T> struct RowSteps {
  const Index *indices;
  const T *values, *weights, *other_weights, *other;
  int rank, width;
  T shift, scale;
};

// One warp's part of shared memory: six arrays as wide as a row, then a chunk of entries.
template <class T> struct Workspace {
  T *operand; // the start in the first pass, and the direction in later ones
  T *weighted, *squares, *rest, *added, *mean;
  T *residuals, *weights, *energy; // the last has Σ w after it
  Index *columns;

  __device__ Workspace(int warp, int width)
      : operand(reinterpret_cast<T *>(shared_memory) + warp * (6 * width + 3 * kWarp + 2)),
        weighted(operand + width), squares(weighted + width), rest(squares + width),
        added(rest + width), mean(added + width), residuals(mean + width),
        weights(residuals + kWarp), energy(weights + kWarp),
        columns(reinterpret_cast<Index *>(energy + 2)) {}
};

enum Pass { kResiduals, kProduct, kCurvature };

// Lane l gets f·x for the entry l, less the bias. Eight entries share nine shuffles.
template <class T>
__device__ __forceinline__ T chunk_dots(const RowSteps<T> &s, const Index *columns, int count,
                                        const T *x) {
  constexpr int kGroup = 8;
  const int lane = threadIdx.x % kWarp;
  T own = 0;
#pragma unroll 1
  for (int first = 0; first < count; first += kGroup) {
    T sums[kGroup] = {};
#pragma unroll 1
    for (int k = lane; k < s.rank; k += kWarp)
#pragma unroll
      for (int e = 0; e < kGroup; ++e)
        sums[e] += x[k] * s.other[Offset(columns[first + e]) * s.width + k];
#pragma unroll
    for (int half = kGroup / 2; half > 0; half /= 2)
#pragma unroll
      for (int e = 0; e < kGroup / 2; ++e)
        if (e < half) {
          const bool upper = lane & half;
          const T kept = upper ? sums[e + half] : sums[e], given = upper ? sums[e] : sums[e + half];
          sums[e] = kept + __shfl_xor_sync(kWholeWarp, given, half);
        }
    sums[0] += __shfl_xor_sync(kWholeWarp, sums[0], 8);
    sums[0] += __shfl_xor_sync(kWholeWarp, sums[0], 16);
    own = lane / kGroup == first / kGroup ? sums[0] : own;
  }
  return own;
}

// With r = t − f·x in the first pass and f·x in later ones, this leaves Σ w r² in `energy` and
// Σ w r f in `weighted`. The first also leaves Σ w f² in `squares`, and Σ w other in `rest`.
template <class T>
__device__ __forceinline__ void pass_over(const RowSteps<T> &s, Pass pass, Offset begin, Offset end,
                                          int stride, const T *x, const Workspace<T> &own) {
  const int lane = threadIdx.x % kWarp;
  const bool biased = s.rank < s.width, first = pass == kResiduals;
  for (int k = lane; k < s.width; k += kWarp) {
    own.weighted[k] = 0;
    if (first)
      own.squares[k] = own.rest[k] = 0;
  }
  T energy = 0, residuals = 0, mass = 0, biases = 0;
  for (Offset start = begin; start < end; start += stride) {
    const int count = int(smaller<Offset>(kWarp, end - start));
    const Offset entry =
        start + smaller(lane, count - 1); // spare lanes repeat the last, unweighted
    const Index column = own.columns[lane] = s.indices[entry];
    const T w = lane >= count ? T(0) : weight_of(s.weights, entry, s.other_weights, column);
    const T bias = first && biased ? s.other[Offset(column) * s.width + s.rank] : T(0);
    const T target = first && s.values ? (s.values[entry] - s.shift) / s.scale - bias : T(0);
    __syncwarp(); // the columns are known
    T r = chunk_dots(s, own.columns, count, x) + (biased ? x[s.rank] : T(0));
    r = first ? target - r : r;
    energy += w * r * r, residuals += w * r, mass += w, biases += w * bias;
    own.residuals[lane] = w * r, own.weights[lane] = w;
    __syncwarp(); // and so are the residuals
#pragma unroll 1
    for (int k = lane; pass != kCurvature && k < s.rank; k += kWarp) {
      T weighted = 0, squares = 0, neighbours = 0;
#pragma unroll 4
      for (int e = 0; e < count; ++e) {
        const T f = s.other[Offset(own.columns[e]) * s.width + k], wf = own.weights[e] * f;
        weighted += own.residuals[e] * f, squares += wf * f, neighbours += wf;
      }
      own.weighted[k] += weighted;
      if (first)
        own.squares[k] += squares, own.rest[k] += neighbours;
    }
    __syncwarp(); // the chunk is used up
  }
  energy = sum_over_lanes<kWarp>(energy), residuals = sum_over_lanes<kWarp>(residuals);
  if (first)
    mass = sum_over_lanes<kWarp>(mass), biases = sum_over_lanes<kWarp>(biases);
  if (lane == 0)
    own.energy[0] = energy, own.energy[1] = mass;
  if (biased && lane == s.rank % kWarp) {
    own.weighted[s.rank] = residuals;
    if (first)
      own.squares[s.rank] = mass, own.rest[s.rank] = biases;
  }
}

// `order` lists the rows, the longest first, and the first `long_rows` of them get a block each.
// The algebra is that of kernels/cpu/rows/row_descent.hpp. Only the first warp of a team does it.
template <class T>
__global__ void __launch_bounds__(512)
    refine_rows(const Offset *__restrict__ offsets, const Index *__restrict__ indices,
                const Offset *__restrict__ order, Offset rows, Offset long_rows,
                const T *__restrict__ values, T shift, T scale, const T *__restrict__ weights,
                const T *__restrict__ other_weights, const T *__restrict__ other, int rank,
                int width, const T *__restrict__ ridge, Offset ridge_row_stride,
                int ridge_column_stride, const T *__restrict__ pull,
                const T *__restrict__ bin_weights, const T *__restrict__ bin_variances, int bins,
                const T *__restrict__ start, int steps, T *__restrict__ solution,
                T *__restrict__ misfit, T *__restrict__ variance, T *__restrict__ neighbours) {
  const int lane = threadIdx.x % kWarp, warp = threadIdx.x / kWarp, warps = blockDim.x / kWarp;
  const bool is_long = blockIdx.x < long_rows, leads = !is_long || warp == 0;
  const Offset place = is_long ? blockIdx.x : long_rows + (blockIdx.x - long_rows) * warps + warp;
  if (place >= rows)
    return;
  const Offset row = order[place], at = row * width;
  const int team = is_long ? warps : 1;
  const RowSteps<T> s{indices, values, weights, other_weights, other, rank, width, shift, scale};
  const Workspace<T> own(warp, width);
  const T *const operand = Workspace<T>(is_long ? 0 : warp, width).operand;
  const auto meet = [&] { is_long ? __syncthreads() : __syncwarp(); };
  const auto ridge_at = [&](int k) {
    return ridge[row * ridge_row_stride + k * ridge_column_stride];
  };
  const auto slope_at = [&](int k, T x) { return ridge_at(k) * x - (pull ? pull[at + k] : T(0)); };

  for (int k = lane; leads && k < width; k += kWarp)
    own.operand[k] = solution[at + k] = start[at + k];
  T size = 0, fit = 0; // of the system's residual, in the preconditioner's metric; and the misfit
  T coupling = 0;
#pragma unroll 1
  for (int step = 0; step <= steps; ++step) {
    const Pass pass = step == 0 ? kResiduals : step < steps ? kProduct : kCurvature;
    meet(); // the operand is ready
    pass_over(s, pass, offsets[row] + (is_long ? warp * kWarp : 0), offsets[row + 1], team * kWarp,
              operand, own);
    meet(); // every warp has its sums
    if (!leads)
      continue;
    T energy = own.energy[0], mass = own.energy[1];
    for (int helper = 1; helper < team; ++helper) {
      const Workspace<T> theirs(helper, width);
      energy += theirs.energy[0], mass += theirs.energy[1];
      for (int k = lane; k < width; k += kWarp) {
        own.weighted[k] += theirs.weighted[k];
        if (pass == kResiduals)
          own.squares[k] += theirs.squares[k], own.rest[k] += theirs.rest[k];
      }
    }

    T change = 0;
    if (pass == kResiduals) {
      const T share = mass > 0 ? T(0.95) / mass : T(0);
      T reach = 0;
      for (int k = lane; k < width; k += kWarp) {
        T spread = 0;
        for (int bin = 0; bin < bins; ++bin)
          spread += bin_weights[row * bins + bin] * bin_variances[bin * width + k];
        const T x = own.operand[k],
                diagonal = own.squares[k] + (own.added[k] = ridge_at(k) + spread);
        const T sum = k == rank ? mass : own.rest[k], centred = diagonal - share * sum * sum;
        const T inverse = own.squares[k] = centred == 0 ? T(0) : 1 / centred;
        if (variance)
          variance[at + k] = diagonal == 0 ? T(0) : 1 / diagonal, neighbours[at + k] = own.rest[k];
        own.rest[k] = own.weighted[k] - spread * x - slope_at(k, x);
        reach += sum * (own.mean[k] = inverse * sum), change += spread * x * x;
      }
      coupling = share / (1 + share * sum_over_lanes<kWarp>(reach));
      fit = energy + sum_over_lanes<kWarp>(change);
    } else {
      T curvature = 0;
      for (int k = lane; k < width; k += kWarp)
        curvature += own.added[k] * own.operand[k] * own.operand[k];
      curvature = energy + sum_over_lanes<kWarp>(curvature);
      const T length = curvature > 0 ? size / curvature : T(0);
      for (int k = lane; k < width; k += kWarp) {
        const T move = length * own.operand[k], x = solution[at + k];
        solution[at + k] = x + move;
        change += move * (2 * slope_at(k, x) + ridge_at(k) * move);
        own.rest[k] -= length * own.weighted[k] + own.added[k] * move;
      }
      fit -= length * size + sum_over_lanes<kWarp>(change);
    }
    T plain = 0, along = 0;
    for (int k = lane; k < width; k += kWarp)
      plain += own.squares[k] * own.rest[k] * own.rest[k], along += own.mean[k] * own.rest[k];
    along = sum_over_lanes<kWarp>(along);
    const T next_size = larger(sum_over_lanes<kWarp>(plain) - coupling * along * along, T(0));
    const T momentum = size > 0 ? next_size / size : T(0);
    size = next_size;
    for (int k = lane; k < width; k += kWarp)
      own.operand[k] =
          own.squares[k] * own.rest[k] - coupling * along * own.mean[k] + momentum * own.operand[k];
  }
  if (leads && lane == 0)
    misfit[row] = fit;
}
