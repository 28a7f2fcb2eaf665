// What the CUDA kernels share. gnlr/backend/kernels.py gives each kernel's contract.
//
// Every output has one owner, and sums run in a fixed order, so results repeat exactly.
#ifndef GNLR_COMMON_CUH
#define GNLR_COMMON_CUH

using Offset = long long;
using Index = int;
using Byte = signed char;

constexpr int kWarp = 32;
constexpr int kRowLanes = 16; // in a team that runs along a row of a factor
constexpr unsigned kWholeWarp = 0xffffffffu;

extern __shared__ __align__(16) unsigned char shared_memory[];

template <class N> __device__ __forceinline__ N smaller(N a, N b) { return a < b ? a : b; }
template <class N> __device__ __forceinline__ N larger(N a, N b) { return a < b ? b : a; }

// A null array stays null.
template <class T> __device__ __forceinline__ T *advanced(T *array, Offset by) {
  return array ? array + by : nullptr;
}

__device__ __forceinline__ Offset thread_in_grid() {
  return Offset(blockIdx.x) * blockDim.x + threadIdx.x;
}

// Every lane gets the sum over its group of Lanes neighbours.
template <int Lanes, class T> __device__ __forceinline__ T sum_over_lanes(T value) {
#pragma unroll
  for (int distance = Lanes / 2; distance > 0; distance /= 2)
    value += __shfl_xor_sync(kWholeWarp, value, distance);
  return value;
}

// Every thread gets the sum over its block.
__device__ __forceinline__ double sum_over_block(double value) {
  double *const of_warps = reinterpret_cast<double *>(shared_memory);
  value = sum_over_lanes<kWarp>(value);
  __syncthreads(); // shared memory is free
  if (threadIdx.x % kWarp == 0)
    of_warps[threadIdx.x / kWarp] = value;
  __syncthreads(); // every warp has given its sum
  value = 0;
  for (unsigned warp = 0; warp < blockDim.x / kWarp; ++warp)
    value += of_warps[warp];
  return value;
}

// The last i in [low, high) with start(i) <= target, for a start that never falls.
template <class Start>
__device__ __forceinline__ Offset last_at_most(Offset low, Offset high, Offset target,
                                               Start start) {
  while (high - low > 1) {
    const Offset middle = low + (high - low) / 2;
    if (start(middle) <= target)
      low = middle;
    else
      high = middle;
  }
  return low;
}

// Rows have from no entries to tens of thousands, so they are cut into segments of work: at the
// start of each row, and at every multiple of `length` entries. That numbering needs no table.
struct Segments {
  const Offset *offsets;
  Offset length;

  struct Span {
    Offset row, begin, end;
  };

  __device__ Offset first_of(Offset row) const { return row + offsets[row] / length; }

  __device__ Span find(Offset segment, Offset low_row, Offset high_row) const {
    const Offset row =
        last_at_most(low_row, high_row, segment, [&](Offset i) { return first_of(i); });
    const Offset cut = (segment - row) * length;
    return {row, larger(offsets[row], cut), smaller(offsets[row + 1], cut + length)};
  }
};

template <class T> struct alignas(16) Quad {
  T at[4];
};

#endif
