// Coordinate descent for rows that share one matrix. A thread serves each row. The operands come
// transposed, so that a warp reads runs of them, and every lane the same number of the matrix.
#include "include/common.cuh"

template <class T>
__global__ void descend_shared(const T *__restrict__ gram, const T *__restrict__ targets,
                               Offset rows, int width, int sweeps, T *__restrict__ x) {
  const Offset row = thread_in_grid();
  if (row >= rows)
    return;
#pragma unroll 1
  for (int step = 0; step < sweeps * width; ++step) {
    const int k = step % width;
    T slope = targets[k * rows + row];
#pragma unroll 4
    for (int j = 0; j < width; ++j)
      slope -= gram[k * width + j] * x[j * rows + row];
    const T diagonal = gram[k * width + k];
    const T moved = x[k * rows + row] + (diagonal == 0 ? T(0) : slope / diagonal);
    x[k * rows + row] = moved < 0 ? T(0) : moved;
  }
}
