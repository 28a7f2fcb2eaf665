// Matrices M of side n = 2^q, measured by Σₖ (−1)^(z·k) M[k, k ⊕ x]. Row x of a pattern lists
// its z, so each row is one Walsh-Hadamard transform. Factors come transposed, so that a warp's
// reads at k ⊕ x fall in one run of memory. A block takes every gridDim-th x, in its own line.
#include "include/common.cuh"

// Five stages by shuffles, and the rest in the line itself, which stays in the cache.
template <class T> __device__ void walsh_hadamard(T *line, Offset n) {
  __syncthreads();
  for (Offset start = 0; start < n; start += blockDim.x) {
    const Offset k = start + threadIdx.x;
    T value = k < n ? line[k] : T(0);
    for (int distance = 1; distance < kWarp && distance < n; distance *= 2) {
      const T partner = __shfl_xor_sync(kWholeWarp, value, distance);
      value = threadIdx.x & distance ? partner - value : partner + value;
    }
    if (k < n)
      line[k] = value;
  }
  for (Offset stride = kWarp; stride < n; stride *= 2) {
    __syncthreads(); // the stage before is whole
    for (Offset pair = threadIdx.x; pair < n / 2; pair += blockDim.x) {
      const Offset k = 2 * pair - (pair & (stride - 1));
      const T a = line[k], b = line[k + stride];
      line[k] = a + b;
      line[k + stride] = a - b;
    }
  }
  __syncthreads();
}

template <class T>
__global__ void walsh_sampled(const Offset *__restrict__ offsets, const Index *__restrict__ indices,
                              Offset n, int width, T *lines, const T *__restrict__ left,
                              const T *__restrict__ right, T *__restrict__ out) {
  T *const line = lines + blockIdx.x * n;
  for (Offset x = blockIdx.x; x < n; x += gridDim.x) {
    if (offsets[x] == offsets[x + 1])
      continue;
    for (Offset k = threadIdx.x; k < n; k += blockDim.x) {
      T sum = 0;
      for (int c = 0; c < width; ++c)
        sum += left[c * n + k] * right[c * n + (k ^ x)];
      line[k] = sum;
    }
    walsh_hadamard(line, n);
    for (Offset e = offsets[x] + threadIdx.x; e < offsets[x + 1]; e += blockDim.x)
      out[e] = line[indices[e]];
    __syncthreads();
  }
}

// Each block adds to its own `width` x n share of `sums`, which starts at zero.
template <class T>
__global__ void walsh_product(const Offset *__restrict__ offsets, const Index *__restrict__ indices,
                              Offset n, int width, T *lines, const T *__restrict__ values,
                              const T *__restrict__ right, T *__restrict__ sums) {
  T *const line = lines + blockIdx.x * n, *const share = sums + blockIdx.x * n * width;
  for (Offset x = blockIdx.x; x < n; x += gridDim.x) {
    if (offsets[x] == offsets[x + 1])
      continue;
    for (Offset k = threadIdx.x; k < n; k += blockDim.x)
      line[k] = 0;
    __syncthreads();
    for (Offset e = offsets[x] + threadIdx.x; e < offsets[x + 1]; e += blockDim.x)
      line[indices[e]] = values[e];
    walsh_hadamard(line, n);
    for (Offset k = threadIdx.x; k < n; k += blockDim.x)
      for (int c = 0; c < width; ++c)
        share[c * n + k] += line[k] * right[c * n + (k ^ x)];
  }
}
