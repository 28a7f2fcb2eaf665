// Compiled once for each instruction set, into the namespace that GNLR_ISA names.
#include "best_columns.hpp"
#include "products/basis.hpp"
#include "products/sampled.hpp"
#include "products/sparse_product.hpp"
#include "products/walsh.hpp"
#include "rows/conditionals.hpp"
#include "rows/moments.hpp"
#include "rows/refine_rows.hpp"
#include "rows/solve_rows.hpp"
#include "streams.hpp"

namespace gnlr::GNLR_ISA {

template <class T> Kernels<T> kernels() {
  return {sampled_product<T>, sparse_product<T>, solve_rows<T>,     refine_rows<T>,
          moments<T>,         count_halves<T>,   inner_products<T>, multiplier_update<T>,
          walsh_sampled<T>,   walsh_product<T>,  best_columns<T>,   byte_product<T>,
          descend_shared<T>,  onto_basis<T>,     less_basis<T>,     condition_rows<T>};
}

template Kernels<float> kernels();
template Kernels<double> kernels();

} // namespace gnlr::GNLR_ISA
