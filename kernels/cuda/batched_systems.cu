// What comes before and after cuSOLVER's batched Cholesky, and coordinate descent in its place. One
// block serves each row of a batch. `partial` is the output of gram_segments, and a row's total
// takes the place of its first segment.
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
                                 const T *rhs, T damping, T *solution) {
  const Segments all{offsets, length};
  const RowSystem<T> system = system_in_batch(all, first_row, width, partial, matrices, additions);
  const Offset row = system.row, later = all.first_of(row + 1) - all.first_of(row) - 1;
  system.assemble(system.total + system.side * system.side, later, rank, spread,
                  ridge + row * ridge_row_stride, ridge_column_stride, rhs, damping,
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
                               T *partial, T *matrices, T *additions, const T *rhs,
                               const T *solution, T *misfit, T *variance) {
  const RowSystem<T> system =
      system_in_batch({offsets, length}, first_row, width, partial, matrices, additions);
  system.finish(rhs ? rhs + system.row * width : nullptr, solution + system.row * width, misfit,
                variance);
}

// Each thread keeps the slopes of its own unknowns, so a step is one barrier and one row of the
// matrix, and a step that stays at zero reads nothing. `solution` comes with the right-hand side.
template <class T>
__global__ void descend_systems(const Offset *offsets, Offset first_row, Offset length, int width,
                                T *partial, T *matrices, T *additions, const T *rhs, const T *start,
                                int sweeps, T *solution, T *misfit) {
  const RowSystem<T> system =
      system_in_batch({offsets, length}, first_row, width, partial, matrices, additions);
  const Offset first = system.row * width;
  T *const slopes = reinterpret_cast<T *>(shared_memory), *const moves = slopes + width;
  T *const matrix = system.matrix, *const x = solution + first;
#pragma unroll 1
  for (int j = threadIdx.x; j < width; j += blockDim.x) {
    T slope = x[j];
#pragma unroll 1
    for (int k = 0; k < width; ++k) {
      if (k < j)
        matrix[k * width + j] = matrix[j * width + k];
      slope -= matrix[k * width + j] * start[first + k];
    }
    slopes[j] = slope, x[j] = start[first + j];
  }
#pragma unroll 1
  for (int step = 0; step < sweeps * width; ++step) {
    const int k = step % width;
    if (k % blockDim.x == threadIdx.x) {
      const T moved = x[k] + slopes[k] / matrix[k * width + k], kept = moved < 0 ? T(0) : moved;
      moves[k] = kept - x[k], x[k] = kept;
    }
    __syncthreads(); // the move is known
#pragma unroll 1
    for (int j = threadIdx.x; j < width && moves[k] != 0; j += blockDim.x)
      slopes[j] -= moves[k] * matrix[k * width + j];
  }
  // The answer is exact for a right-hand side that is less by the slope.
  for (int j = threadIdx.x; j < width; j += blockDim.x)
    slopes[j] = (rhs ? rhs[first + j] : T(0)) - slopes[j];
  __syncthreads(); // every thread's part is known
  system.finish(slopes, x, misfit, nullptr);
}
