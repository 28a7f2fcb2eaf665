// The highest scores of each row, by a tournament. One block serves a row. Each thread keeps the
// best of its own columns, and after each round only the winner looks through them again.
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

template <class T>
__device__ Candidate<T> best_after(Candidate<T> last, const T *scores, Index columns) {
  Candidate<T> best{0, -1};
  for (Offset j = threadIdx.x; j < columns; j += blockDim.x) {
    const Candidate<T> next{scores[j], Index(j)};
    if ((last.column < 0 || last.beats(next)) && next.beats(best))
      best = next;
  }
  return best;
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

  Candidate<T> own = best_after<T>({0, -1}, scores, columns);
  for (int place = 0; place < count; ++place) {
    Candidate<T> best = own;
    for (int distance = kWarp / 2; distance > 0; distance /= 2) {
      const Candidate<T> rival{__shfl_xor_sync(kWholeWarp, best.score, distance),
                               __shfl_xor_sync(kWholeWarp, best.column, distance)};
      best = rival.beats(best) ? rival : best;
    }
    if (threadIdx.x % kWarp == 0)
      leaders[threadIdx.x / kWarp] = best;
    __syncthreads(); // every warp has named its leader
    for (unsigned warp = 0; warp < blockDim.x / kWarp; ++warp)
      best = leaders[warp].beats(best) ? leaders[warp] : best;
    __syncthreads(); // and every thread has seen them all
    if (own.column >= 0 && best.column == own.column) {
      best_columns[Offset(blockIdx.x) * count + place] = best.column;
      best_scores[Offset(blockIdx.x) * count + place] = best.score;
      own = best_after(own, scores, columns);
    }
  }
}
