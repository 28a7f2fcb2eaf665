// What comes before and after cuSOLVER's batched Cholesky. One block serves each row of a batch.
// `partial` is the output of gram_segments, and a row's total takes the place of its first segment.
#include "include/row_system.cuh"

template <class T>
__device__ RowSystem<T> system_in_batch(Segments all, Offset first_row, int width, T *partial,
                                        T *matrices, T *additions) {
  const Offset place = blockIdx.x, row = first_row + place, side = width + 1;
  T *const total = partial + (all.first_of(row) - all.first_of(first_row)) * side * side;
  return {
      row, width, width + 1, total, matrices + place * width * width, additions + place * width};
}

template <class T>
__global__ void assemble_systems(const Offset *offsets, Offset first_row, Offset length, int width,
                                 T *partial, T *matrices, T *additions, int rank, const T *spread,
                                 const T *ridge, Offset ridge_row_stride, int ridge_column_stride,
                                 const T *pull, T damping, T *solution) {
  const Segments all{offsets, length};
  const RowSystem<T> system = system_in_batch(all, first_row, width, partial, matrices, additions);
  const Offset row = system.row, later = all.first_of(row + 1) - all.first_of(row) - 1;
  system.assemble(system.total + system.side * system.side, later, rank, spread,
                  ridge + row * ridge_row_stride, ridge_column_stride, pull, damping,
                  solution + row * width);
  system.fill_matrix();
}

// Where cuSOLVER failed, its output is garbage that need not be NaN. Those rows are factored
// again here with more damping, so the host never has to wait and look.
template <class T>
__global__ void rescue_systems(const Offset *offsets, Offset first_row, Offset length, int width,
                               T *partial, T *matrices, T *additions, const int *failed, T damping,
                               T growth, int attempts, T not_a_number, T *solution) {
  if (failed[blockIdx.x] == 0)
    return;
  const RowSystem<T> system =
      system_in_batch({offsets, length}, first_row, width, partial, matrices, additions);
  system.factor_damped(1, attempts, damping, growth, not_a_number, solution + system.row * width);
}

template <class T>
__global__ void finish_systems(const Offset *offsets, Offset first_row, Offset length, int width,
                               T *partial, T *matrices, T *additions, const T *pull,
                               const T *solution, T *misfit, T *variance) {
  const RowSystem<T> system =
      system_in_batch({offsets, length}, first_row, width, partial, matrices, additions);
  system.finish(pull, solution + system.row * width, misfit, variance);
}
