// From Python's arrays to the kernels' arguments, with their shapes checked.
#pragma once

#include <nanobind/nanobind.h>
#include <nanobind/ndarray.h>
#include <nanobind/stl/optional.h>
#include <nanobind/stl/string.h>
#include <nanobind/stl/tuple.h>
#include <nanobind/stl/variant.h>
#include <nanobind/stl/vector.h>

#include "indexing/group_by.hpp"
#include "kernels.hpp"
#include "products/links.hpp"

namespace nb = nanobind;

namespace gnlr {

template <class T, int N> using Array = nb::ndarray<T, nb::ndim<N>, nb::c_contig, nb::device::cpu>;
template <class T> using Values = Array<const T, 1>;
template <class T> using Matrix = Array<const T, 2>;
template <class... Access> using Items = nb::ndarray<Access..., nb::ndim<1>, nb::c_contig>;

inline void require(bool condition, const char *message) {
  if (!condition)
    throw std::invalid_argument(message);
}

template <class T> T *checked(const Array<T, 1> &array, Offset length) {
  require(Offset(array.size()) == length, "a vector has the wrong length");
  return array.data();
}

template <class T> T *checked(const Array<T, 2> &array, Offset rows, Offset columns) {
  require(Offset(array.shape(0)) == rows && Offset(array.shape(1)) == columns,
          "a matrix has the wrong shape");
  return array.data();
}

template <class A, class... Shape> auto checked(const std::optional<A> &array, Shape... shape) {
  return array ? checked(*array, shape...) : nullptr;
}

// Offsets, and either indices or else low bits and runs.
using Cells = std::tuple<Values<Offset>, std::variant<Values<Index>, Values<std::uint16_t>>,
                         std::optional<Values<Offset>>>;

inline Pattern pattern_of(const Cells &cells) {
  const auto &[offsets, columns, runs] = cells;
  require(offsets.size() > 0, "offsets is empty");
  const Offset rows = Offset(offsets.size()) - 1, entries = offsets(rows);
  if (const auto *indices = std::get_if<0>(&columns))
    return {offsets.data(), checked(*indices, entries), rows};
  const Offset spans = runs && rows ? (Offset(runs->size()) - 1) / rows : 1;
  return {offsets.data(),
          nullptr,
          rows,
          checked(std::get<1>(columns), entries),
          runs ? checked(*runs, rows * spans + 1) : offsets.data(),
          spans};
}

inline Pattern wide_pattern_of(const Cells &cells) {
  require(std::get<1>(cells).index() == 0, "this kernel takes no narrow pattern");
  return pattern_of(cells);
}

inline Pattern walsh_pattern_of(const Cells &cells) {
  const Pattern pattern = wide_pattern_of(cells);
  require((pattern.rows & (pattern.rows - 1)) == 0, "the side must be a power of two");
  return pattern;
}

using Sparse = std::tuple<Cells, std::optional<Values<float>>>;

inline SparseRows sparse_rows_of(const Sparse &matrix) {
  const Pattern pattern = pattern_of(std::get<0>(matrix));
  return {pattern, checked(std::get<1>(matrix), pattern.entries())};
}

inline Table table_of(const std::optional<Values<Index>> &table) {
  return table ? Table{table->data(), Offset(table->size())} : Table{};
}

inline Offset spans_of(Offset columns) {
  return std::max<Offset>((columns + kRunColumns - 1) / kRunColumns, 1);
}

template <class T> Factor<T> factor_of(const Matrix<T> &matrix, bool biased) {
  const int rank = int(matrix.shape(1)) - biased;
  require(rank >= 1, "a factor needs a rank of at least 1");
  return {matrix.data(), Offset(matrix.shape(0)), rank, biased};
}

template <class T> Factor<T> factor_like(const Matrix<T> &matrix, Offset rows, Factor<T> model) {
  return {checked(matrix, rows, model.width()), rows, model.rank, model.biased};
}

template <class T> Broadcast<T> broadcast(const Matrix<T> &matrix, Offset rows, Offset columns) {
  const bool tall = matrix.shape(0) != 1, wide = matrix.shape(1) != 1;
  const T *data = checked(matrix, tall ? rows : 1, wide ? columns : 1);
  return {data, tall ? Offset(matrix.shape(1)) : 0, wide};
}

template <class T> using AnyValues = std::variant<Values<T>, Values<std::int8_t>>;

template <class T>
EntryValues<T> values_of(const std::optional<AnyValues<T>> &values, Offset length) {
  if (!values)
    return {};
  if (const auto *plain = std::get_if<0>(&*values))
    return {checked(*plain, length)};
  return {nullptr, checked(std::get<1>(*values), length)};
}

// Cells, other, biased, values, weights, other weights, ridge, rhs, shift and scale.
template <class T>
using Systems =
    std::tuple<Cells, Matrix<T>, bool, std::optional<AnyValues<T>>, std::optional<Values<T>>,
               std::optional<Matrix<T>>, Matrix<T>, std::optional<Matrix<T>>, double, double>;
// Solution, misfit, variance and neighbours.
template <class T>
using Solutions =
    std::tuple<Array<T, 2>, Array<T, 1>, std::optional<Array<T, 2>>, std::optional<Array<T, 2>>>;

// With nowhere to put their solutions.
template <class T> RowSystems<T> systems_of(const Systems<T> &given) {
  const auto &[cells, other, biased, values, weights, other_weights, ridge, rhs, shift, scale] =
      given;
  const Pattern pattern = pattern_of(cells);
  const Factor<T> factor = factor_of(other, biased);
  const Offset rows = pattern.rows, width = factor.width(), entries = pattern.entries();
  return {pattern,
          factor,
          nullptr,
          values_of<T>(values, entries),
          T(shift),
          T(scale),
          checked(weights, entries),
          checked(other_weights, factor.rows, 1),
          broadcast(ridge, rows, width),
          checked(rhs, rows, width)};
}

template <class T> RowSystems<T> systems_of(const Systems<T> &given, const Solutions<T> &solved) {
  const auto &[solution, misfit, variance, neighbours] = solved;
  require(bool(variance) == bool(neighbours), "variance and neighbours come together");
  RowSystems<T> systems = systems_of<T>(given);
  const Offset rows = systems.pattern.rows, width = systems.other.width();
  systems.solution = checked(solution, rows, width);
  systems.misfit = checked(misfit, rows);
  systems.variance = checked(variance, rows, width);
  systems.neighbours = checked(neighbours, rows, width);
  return systems;
}

inline std::vector<Payload> payloads_of(const std::vector<Items<nb::ro>> &from,
                                        const std::vector<Items<>> &to, std::size_t length) {
  require(from.size() == to.size(), "the outputs do not match the inputs");
  std::vector<Payload> payloads;
  for (std::size_t k = 0; k < from.size(); ++k) {
    const std::size_t size = from[k].itemsize();
    require(size == 1 || size == 4 || size == 8 || size == 16,
            "an item must have 1, 4, 8 or 16 bytes");
    require(from[k].size() == length && to[k].nbytes() == from[k].nbytes(),
            "a payload has the wrong length");
    payloads.push_back(
        {static_cast<const char *>(from[k].data()), static_cast<char *>(to[k].data()), size});
  }
  return payloads;
}

} // namespace gnlr
