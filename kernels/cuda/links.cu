// The product of two sparse matrices as a dense one, with a block for each row.
#include "include/common.cuh"

// `product` starts as zeros. Either matrix's values may be null, for ones. The threads share one
// row of the right matrix at a time, so none of its cells may repeat.
template <class T>
__global__ void
dense_product(const Offset *__restrict__ left_offsets, const Index *__restrict__ left_indices,
              const T *__restrict__ left_values, const Offset *__restrict__ right_offsets,
              const Index *__restrict__ right_indices, const T *__restrict__ right_values,
              Offset width, T *product) {
  T *const sums = product + blockIdx.x * width;
  for (Offset link = left_offsets[blockIdx.x]; link < left_offsets[blockIdx.x + 1]; ++link) {
    const Index row = left_indices[link];
    const T weight = left_values ? left_values[link] : T(1);
    for (Offset e = right_offsets[row] + threadIdx.x; e < right_offsets[row + 1]; e += blockDim.x)
      sums[right_indices[e]] += right_values ? weight * right_values[e] : weight;
    __syncthreads(); // the next row may have the same columns
  }
}
