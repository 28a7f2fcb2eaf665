// Exact solves of narrow systems. A block builds one row's normal equations, and factors and solves
// them, all in shared memory. Whole spans of a long row come summed from gram_segments, so no
// block has as many as 2 · length entries.
#include "include/row_system.cuh"
#include "include/tiles.cuh"

// Shared memory holds the stage first, and then the system in its place.
template <class T>
__global__ void
solve_rows(const Offset *__restrict__ offsets, Offset length, const T *__restrict__ partial,
           const Index *__restrict__ indices, const T *__restrict__ values, T shift, T scale,
           const T *__restrict__ weights, const Byte *__restrict__ other,
           const T *__restrict__ terms, int row_bytes, Index blank, int rank, int width, int stage,
           const T *spread, const T *ridge, Offset ridge_row_stride, int ridge_column_stride,
           const T *rhs, T damping, T growth, int attempts, T not_a_number, T *solution, T *misfit,
           T *variance) {
  const Offset row = blockIdx.x, begin = offsets[row], end = offsets[row + 1];
  const Offset first = (begin + length - 1) / length,
               summed = larger<Offset>(end / length - first, 0);
  const int side = width + 1;
  T *const total = reinterpret_cast<T *>(shared_memory), *const matrix = total + side * side;
  T *const added = matrix + width * width, *const x = added + width;

  Tile<T> tile(side);
  const EntryStage<T> entries{
      indices, values, shift, scale, weights, {other, terms, row_bytes, blank}, rank, width, stage};
#pragma unroll 1
  for (int part = 0; part < 2; ++part) // before the whole spans, and after them
    entries.add(tile, total, part ? (first + summed) * length : begin,
                part ? end : smaller(end, first * length));
  __syncthreads(); // the stage is free
  tile.give([&](int i, int j, T sum) { total[i * side + j] = sum; });
  __syncthreads(); // the triangle is whole

  const RowSystem<T> system{row, width, side, total, matrix, added};
  system.assemble(summed ? partial + first * side * side : nullptr, summed, rank, spread,
                  ridge + row * ridge_row_stride, ridge_column_stride, rhs, damping, x);
  system.factor_damped(0, attempts, damping, growth, not_a_number, x);

  // Forward and then back, with a thread for each unknown.
  const int own = threadIdx.x;
  __syncthreads(); // the factor is whole
  T rest = own < width ? x[own] : T(0);
#pragma unroll 1
  for (int turn = 0; turn < 2 * width; ++turn) {
    const bool forward = turn < width;
    const int j = forward ? turn : 2 * width - 1 - turn;
    if (own == j)
      x[j] = rest /= matrix[j * width + j];
    __syncthreads(); // one more unknown is known
    if (own < width && (forward ? own > j : own < j))
      rest -= matrix[forward ? own * width + j : j * width + own] * x[j];
  }
  if (own < width)
    solution[row * width + own] = rest;
  system.finish(rhs ? rhs + row * width : nullptr, x, misfit, variance);
}
