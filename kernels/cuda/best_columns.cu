// The highest scores of each row, by a tournament. One block serves a row. Each thread stands for a
// stretch of its columns, and after each round only the winner's stretch is looked through again.
#include "include/common.cuh"

constexpr int kMostWarps = 32;

template <class T> struct Candidate {
  T score;
  Index column; // -1 for none

  __device__ bool beats(Candidate other) const {
    return column >= 0 && (other.column < 0 || score > other.score ||
                           (score == other.score && column < other.column));
  }
};

template <class T> __device__ __forceinline__ Candidate<T> best_in_warp(Candidate<T> best) {
#pragma unroll
  for (int distance = kWarp / 2; distance > 0; distance /= 2) {
    const Candidate<T> rival{__shfl_xor_sync(kWholeWarp, best.score, distance),
                             __shfl_xor_sync(kWholeWarp, best.column, distance)};
    best = rival.beats(best) ? rival : best;
  }
  return best;
}

// The best in a stretch that comes after `last`, which may be none. It takes the whole warp.
template <class T>
__device__ __forceinline__ Candidate<T> best_after(Candidate<T> last, const T *scores,
                                                   Index columns, Index stretch, Index length) {
  constexpr int kInFlight = 8;
  const Offset begin = Offset(stretch) * length, end = smaller<Offset>(begin + length, columns);
  Candidate<T> best{0, -1};
  for (Offset first = begin + threadIdx.x % kWarp; first < end; first += kInFlight * kWarp) {
    const int left = int(end - first);
    T loaded[kInFlight];
#pragma unroll
    for (int k = 0; k < kInFlight; ++k)
      loaded[k] = k * kWarp < left ? scores[first + k * kWarp] : T(0);
#pragma unroll
    for (int k = 0; k < kInFlight; ++k) {
      const Candidate<T> next{loaded[k], Index(first) + k * kWarp};
      const bool is_open = k * kWarp < left && (last.column < 0 || last.beats(next));
      if (is_open && (best.column < 0 || next.score > best.score))
        best = next;
    }
  }
  return best_in_warp(best);
}

template <class T>
__global__ void best_columns(const Offset *offsets, const Index *indices, const Offset *rows,
                             T *all_scores, Index columns, T excluded, int count,
                             Offset *best_columns, T *best_scores) {
  __shared__ Candidate<T> leaders[kMostWarps];
  T *const scores = all_scores + Offset(blockIdx.x) * columns;
  if (const Offset row = rows[blockIdx.x]; row >= 0)
    for (Offset entry = offsets[row] + threadIdx.x; entry < offsets[row + 1]; entry += blockDim.x)
      scores[indices[entry]] = excluded;
  __syncthreads(); // the seen columns are out

  // A stretch is of whole lines of the cache, if there are enough columns.
  const Index even = (columns - 1) / Index(blockDim.x) + 1;
  const Index length = (even + kWarp - 1) / kWarp * kWarp;
  const Index stretches = (columns - 1) / length + 1;
  const int warps = blockDim.x / kWarp, warp = threadIdx.x / kWarp, lane = threadIdx.x % kWarp;
  Candidate<T> own{0, -1}; // the best that is left in the stretch number lane · warps + warp
  for (Index stretch = warp; stretch < stretches; stretch += warps) {
    const Candidate<T> best = best_after<T>({0, -1}, scores, columns, stretch, length);
    own = lane == stretch / warps ? best : own;
  }

  for (int place = 0; place < count; ++place) {
    Candidate<T> best = best_in_warp(own);
    if (lane == 0)
      leaders[warp] = best;
    __syncthreads(); // every warp has named its leader
    for (int other = 0; other < warps; ++other)
      best = leaders[other].beats(best) ? leaders[other] : best;
    __syncthreads(); // and every thread has seen them all
    if (threadIdx.x == 0) {
      best_columns[Offset(blockIdx.x) * count + place] = best.column;
      best_scores[Offset(blockIdx.x) * count + place] = best.score;
    }
    if (const Index stretch = best.column / length; stretch % warps == warp) {
      const Candidate<T> next = best_after(best, scores, columns, stretch, length);
      own = lane == stretch / warps ? next : own;
    }
  }
}
