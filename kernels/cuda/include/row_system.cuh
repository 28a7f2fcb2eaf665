// One row's system, in global or shared memory, and the steps that a block takes on it.
#ifndef GNLR_ROW_SYSTEM_CUH
#define GNLR_ROW_SYSTEM_CUH

#include "common.cuh"

template <class T> struct RowSystem {
  Offset row;
  int width, side;
  T *total;  // side x side: the Gram matrix, the right-hand side, and Σ w t²
  T *matrix; // width x width: what is factored
  T *added;  // width: what the diagonal of `matrix` has more than the Gram matrix

  __device__ T target(int k) const { return total[width * side + k]; }

  // Adds `count` more triangles to the total, and `spread`, which is Σ w var f. Then fills `added`,
  // and gives `x` the right-hand side. `ridge` is that of this row.
  __device__ void assemble(const T *more, Offset count, int rank, const T *spread, const T *ridge,
                           int ridge_stride, const T *rhs, T damping, T *x) const {
#pragma unroll 1
    for (int n = threadIdx.x; n < side * side; n += blockDim.x) {
      const int i = n / side, j = n - i * side;
      if (j > i)
        continue;
      T sum = total[n] + (spread && i == j && i < rank ? spread[row * width + i] : T(0));
#pragma unroll 1
      for (Offset s = 0; s < count; ++s)
        sum += more[s * side * side + n];
      total[n] = sum;
      if (i == j && i < width) {
        const T extra = ridge[i * ridge_stride] + damping * sum;
        added[i] = sum + extra == 0 ? T(1) : extra;
      } else if (i == width && j < width) {
        x[j] = rhs ? sum + rhs[row * width + j] : sum;
      }
    }
  }

  __device__ void fill_matrix() const {
    __syncthreads(); // the total and the additions are known
#pragma unroll 1
    for (int n = threadIdx.x; n < width * width; n += blockDim.x) {
      const int i = n / width, j = n - i * width;
      matrix[n] = j > i ? T(0) : total[i * side + j] + (i == j ? added[i] : T(0));
    }
  }

  // Plain Cholesky, a column at a time. Every thread gets the same answer.
  __device__ bool factor() const {
#pragma unroll 1
    for (int j = 0; j < width; ++j) {
      __syncthreads();
#pragma unroll 1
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
#pragma unroll 1
      for (int i = j + threadIdx.x; i < width; i += blockDim.x)
        matrix[i * width + j] /= sqrt(pivot);
    }
    return true;
  }

  // Factors with more and more damping, from the attempt `first` on. If all of them fail, the
  // right-hand side becomes NaN, which the solver loop reports.
  __device__ void factor_damped(int first, int attempts, T damping, T growth, T not_a_number,
                                T *x) const {
#pragma unroll 1
    for (int attempt = first; attempt < attempts; ++attempt) {
      if (attempt > 0) {
        for (int k = threadIdx.x; k < width; k += blockDim.x)
          added[k] += (growth - 1) * damping * total[k * side + k];
        damping *= growth;
      }
      fill_matrix();
      if (factor())
        return;
    }
    for (int k = threadIdx.x; k < width; k += blockDim.x)
      x[k] = not_a_number;
  }

  // The misfit of the solved row and, if asked for, the diagonal of its inverse. `rhs` is its own.
  __device__ void finish(const T *rhs, const T *x, T *misfit, T *variance) const {
    // Σ w (t − f·x)² = Σ w t² − 2 x·target + xᵀG x, where (G + added) x = target + rhs.
    if (threadIdx.x < kWarp) {
      T sum = 0;
#pragma unroll 1
      for (int k = threadIdx.x; k < width; k += kWarp)
        sum += x[k] * ((rhs ? rhs[k] : T(0)) - target(k) - added[k] * x[k]);
      sum = sum_over_lanes<kWarp>(sum);
      if (threadIdx.x == 0)
        misfit[row] = target(width) + sum;
    }

    // A⁻¹[c][c] = ‖L⁻¹ e_c‖². Each thread finds one column of L⁻¹, where the Gram matrix was. A
    // warp keeps in step from its first column, so it shares each number of L and reads runs of
    // L⁻¹.
#pragma unroll 1
    for (int c = threadIdx.x; variance && c < width; c += blockDim.x) {
      T *const column = total + c;
      const int top = c - c % kWarp;
      T squares = 0;
#pragma unroll 1
      for (int i = top; i < width; ++i) {
        T sum = i == c;
        for (int k = top; k < i; ++k)
          sum -= matrix[i * width + k] * column[k * side];
        column[i * side] = sum /= matrix[i * width + i];
        squares += sum * sum;
      }
      variance[row * width + c] = squares;
    }
  }
};

#endif
