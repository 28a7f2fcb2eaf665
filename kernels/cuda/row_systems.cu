// What comes before and after cuSOLVER's batched Cholesky. One block serves each row of a batch.
// `partial` is the output of gram_segments, and a row's total takes the place of its first segment.
#include "common.cuh"

template <class T> struct RowSystem {
  Offset row;
  int width, side, segments;
  T *total;  // side x side: the Gram matrix, the right-hand side, and Σ w t²
  T *matrix; // width x width: what cuSOLVER factors
  T *added;  // width: what the diagonal of `matrix` has more than the Gram matrix

  __device__ RowSystem(Segments all, Offset first_row, int width, T *partial, T *matrices,
                       T *additions)
      : row(first_row + blockIdx.x), width(width), side(width + 1),
        segments(int(all.first_of(row + 1) - all.first_of(row))),
        total(partial + (all.first_of(row) - all.first_of(first_row)) * side * side),
        matrix(matrices + Offset(blockIdx.x) * width * width),
        added(additions + Offset(blockIdx.x) * width) {}

  __device__ T target(int k) const { return total[width * side + k]; }

  __device__ void fill_matrix() const {
    for (int n = threadIdx.x; n < width * width; n += blockDim.x) {
      const int i = n / width, j = n - i * width;
      matrix[n] = j > i ? T(0) : total[i * side + j] + (i == j ? added[i] : T(0));
    }
  }

  // Plain Cholesky, a column at a time. Every thread gets the same answer.
  __device__ bool factor() const {
    for (int j = 0; j < width; ++j) {
      for (int i = j + threadIdx.x; i < width; i += blockDim.x) {
        T sum = matrix[i * width + j];
        for (int k = 0; k < j; ++k)
          sum -= matrix[i * width + k] * matrix[j * width + k];
        matrix[i * width + j] = sum;
      }
      __syncthreads();
      const T pivot = matrix[j * width + j];
      __syncthreads();
      if (!(pivot > 0))
        return false;
      for (int i = j + threadIdx.x; i < width; i += blockDim.x)
        matrix[i * width + j] /= sqrt(pivot);
      __syncthreads();
    }
    return true;
  }
};

// `spread` is Σ w var f, for the first `rank` unknowns. `solution` gets the right-hand side.
template <class T>
__global__ void assemble_systems(const Offset *offsets, Offset first_row, Offset length, int width,
                                 T *partial, T *matrices, T *additions, int rank, const T *spread,
                                 const T *ridge, Offset ridge_row_stride, int ridge_column_stride,
                                 const T *pull, T damping, T *solution) {
  const RowSystem<T> system({offsets, length}, first_row, width, partial, matrices, additions);
  const int side = system.side;
  const Offset start = system.row * width;
  for (int n = threadIdx.x; n < side * side; n += blockDim.x) {
    const int i = n / side, j = n - i * side;
    if (j > i)
      continue;
    T sum = spread && i == j && i < rank ? spread[start + i] : T(0);
    for (Offset s = 0; s < system.segments; ++s)
      sum += system.total[s * side * side + n];
    system.total[n] = sum;
    if (i == j && i < width) {
      const T added =
          ridge[system.row * ridge_row_stride + i * ridge_column_stride] + damping * sum;
      system.added[i] = sum + added == 0 ? T(1) : added;
    } else if (i == width && j < width) {
      solution[start + j] = pull ? sum + pull[start + j] : sum;
    }
  }
  __syncthreads();
  system.fill_matrix();
}

// Where cuSOLVER failed, its output is garbage that need not be NaN. Those rows are factored
// again here with more damping, so the host never has to wait and look. If that fails too, their
// right-hand side becomes NaN, which the solver loop reports.
template <class T>
__global__ void rescue_systems(const Offset *offsets, Offset first_row, Offset length, int width,
                               T *partial, T *matrices, T *additions, const int *failed, T damping,
                               T growth, int attempts, T not_a_number, T *solution) {
  if (failed[blockIdx.x] == 0)
    return;
  const RowSystem<T> system({offsets, length}, first_row, width, partial, matrices, additions);
  for (int attempt = 1; attempt < attempts; ++attempt, damping *= growth) {
    for (int k = threadIdx.x; k < width; k += blockDim.x)
      system.added[k] += (growth - 1) * damping * system.total[k * system.side + k];
    __syncthreads();
    system.fill_matrix();
    __syncthreads();
    if (system.factor())
      return;
  }
  for (int k = threadIdx.x; k < width; k += blockDim.x)
    solution[system.row * width + k] = not_a_number;
}

// The misfit of each solved row and, if asked for, the diagonal of its inverse.
template <class T>
__global__ void finish_systems(const Offset *offsets, Offset first_row, Offset length, int width,
                               T *partial, T *matrices, T *additions, const T *pull,
                               const T *solution, T *misfit, T *variance) {
  const RowSystem<T> system({offsets, length}, first_row, width, partial, matrices, additions);
  const Offset start = system.row * width;

  // Σ w (t − f·x)² = Σ w t² − 2 x·target + xᵀG x, where (G + added) x = target + pull.
  if (threadIdx.x < kWarp) {
    T sum = 0;
    for (int k = threadIdx.x; k < width; k += kWarp) {
      const T x = solution[start + k];
      sum += x * ((pull ? pull[start + k] : T(0)) - system.target(k) - system.added[k] * x);
    }
    sum = sum_over_lanes<kWarp>(sum);
    if (threadIdx.x == 0)
      misfit[system.row] = system.target(width) + sum;
  }
  if (!variance)
    return;

  // A⁻¹[c][c] = ‖L⁻¹ e_c‖². Each thread finds one column of L⁻¹, where the Gram matrix was. A
  // warp keeps in step from its first column, so it shares each number of L and reads runs of L⁻¹.
  const T *const lower = system.matrix;
  for (int c = threadIdx.x; c < width; c += blockDim.x) {
    T *const column = system.total + c;
    const int top = c - c % kWarp;
    T squares = 0;
    for (int i = top; i < width; ++i) {
      T sum = i == c;
      for (int k = top; k < i; ++k)
        sum -= lower[i * width + k] * column[k * system.side];
      column[i * system.side] = sum /= lower[i * width + i];
      squares += sum * sum;
    }
    variance[start + c] = squares;
  }
}
