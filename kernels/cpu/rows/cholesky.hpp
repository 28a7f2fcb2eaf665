// Cholesky's method on kLanes systems at once, one in each lane: scalar code in vector clothes,
// with no shuffles and no short loops, however small the systems are.
#pragma once

#include "runtime.hpp"
#include "simd.hpp"

namespace gnlr::GNLR_ISA {

template <class T> class LaneCholesky {
  using V = Vector<T>;
  static constexpr int B = kRegisters == 32 ? 4 : 3; // a block of B x B lives in registers

public:
  // Rows have room for a whole vector past the end, and an odd length to spread over the cache.
  explicit LaneCholesky(int size)
      : size_(size), padded_(blocks_of(B, size) * B), stride_((padded_ + kLanes<T>) | 1),
        memory_(sizeof(V) * (padded_ + B) * stride_) {}

  // Before factor(), the lower triangle of A. After it, that of L, with 1/L[i][i] on the diagonal.
  V *row(int i) const { return memory_.as<V>() + i * stride_; }

  // A lane that is not positive definite gets NaN or infinity in last_pivot().
  void factor() {
    for (int i = size_; i < padded_; ++i)
      for (int j = 0; j <= i; ++j)
        row(i)[j] = V{} + T(i == j);
    for (int top = 0; top < padded_; top += B) {
      for (int left = 0; left < top; left += B)
        eliminate(row(top), 0, left);
      factor_diagonal_block(top);
    }
  }

  V last_pivot() const { return row(size_ - 1)[size_ - 1]; }

  void solve(V *x) const {
    for (int i = 0; i < size_; ++i) {
      V sum = x[i];
      for (int k = 0; k < i; ++k)
        sum -= row(i)[k] * x[k];
      x[i] = sum * row(i)[i];
    }
    for (int i = size_ - 1; i >= 0; --i) {
      const V solved = x[i] *= row(i)[i];
      for (int k = 0; k < i; ++k)
        x[k] -= row(i)[k] * solved;
    }
  }

  // A⁻¹[i][i] = ‖L⁻¹ eᵢ‖², and L⁻¹ eᵢ is what factoring makes of a further row eᵢᵀ.
  void inverse_diagonal(V *diagonal) {
    V *units = row(padded_);
    for (int top = 0; top < size_; top += B) {
      for (int i = 0; i < B; ++i)
        for (int k = top; k < padded_; ++k)
          units[i * stride_ + k] = V{} + T(k == top + i);
      for (int left = top; left < padded_; left += B)
        eliminate(units, top, left);
      for (int i = 0; i < smaller(B, size_ - top); ++i) {
        V sum = {};
        for (int k = top; k < size_; ++k)
          sum += units[i * stride_ + k] * units[i * stride_ + k];
        diagonal[top + i] = sum;
      }
    }
  }

private:
  // block = X[:, left:left+B] − X[:, start:left] L[left:left+B, start:left]ᵀ, for B rows X.
  GNLR_INLINE void reduce(V (&block)[B][B], const V *x, int start, int left) const {
    const V *lower = row(left);
    const Offset stride = stride_;
    GNLR_UNROLL for (int i = 0; i < B; ++i) {
      GNLR_UNROLL for (int j = 0; j < B; ++j) { block[i][j] = x[i * stride + left + j]; }
    }
    for (int k = start; k < left; ++k) {
      GNLR_UNROLL for (int i = 0; i < B; ++i) {
        GNLR_UNROLL for (int j = 0; j < B; ++j) {
          block[i][j] -= x[i * stride + k] * lower[j * stride + k];
        }
      }
    }
  }

  // One block of X L⁻ᵀ, in place, for B rows X that are zero before column `start`.
  void eliminate(V *x, int start, int left) const {
    V block[B][B];
    reduce(block, x, start, left);
    const Offset stride = stride_;
    const V *corner = row(left) + left;
    GNLR_UNROLL for (int j = 0; j < B; ++j) {
      GNLR_UNROLL for (int i = 0; i < B; ++i) {
        GNLR_UNROLL for (int k = 0; k < j; ++k) {
          block[i][j] -= block[i][k] * corner[j * stride + k];
        }
        x[i * stride + left + j] = block[i][j] *= corner[j * stride + j];
      }
    }
  }

  void factor_diagonal_block(int top) {
    for (int i = 0; i < B; ++i) // reduce() reads the whole block, and stale numbers may be slow
      for (int j = i + 1; j < B; ++j)
        row(top + i)[top + j] = V{};
    V block[B][B];
    reduce(block, row(top), 0, top);
    GNLR_UNROLL for (int j = 0; j < B; ++j) {
      GNLR_UNROLL for (int i = j; i < B; ++i) {
        GNLR_UNROLL for (int k = 0; k < j; ++k) { block[i][j] -= block[i][k] * block[j][k]; }
        block[i][j] = i == j ? T(1) / square_root<T>(block[j][j]) : block[i][j] * block[j][j];
        row(top + i)[top + j] = block[i][j];
      }
    }
  }

  const int size_, padded_;
  const Offset stride_;
  Memory memory_;
};

} // namespace gnlr::GNLR_ISA
