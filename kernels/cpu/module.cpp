// The Python module gnlr.backend._cpu: checks shapes, releases the interpreter lock, and calls
// the kernels of the chosen instruction set. Arrays are never converted or copied here.
#include <nanobind/nanobind.h>
#include <nanobind/ndarray.h>
#include <nanobind/stl/optional.h>
#include <nanobind/stl/string.h>
#include <nanobind/stl/tuple.h>
#include <nanobind/stl/variant.h>
#include <nanobind/stl/vector.h>

#include "indexing/group_by.hpp"
#include "indexing/parse.hpp"
#include "kernels.hpp"

namespace nb = nanobind;
using namespace nb::literals;

namespace gnlr {
namespace {

template <class T, int N> using Array = nb::ndarray<T, nb::ndim<N>, nb::c_contig, nb::device::cpu>;
template <class T> using Values = Array<const T, 1>;
template <class T> using Matrix = Array<const T, 2>;
template <class... Access> using Items = nb::ndarray<Access..., nb::ndim<1>, nb::c_contig>;

void require(bool condition, const char *message) {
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

Pattern pattern_of(const Values<Offset> &offsets, const Values<Index> &indices) {
  require(offsets.size() > 0, "offsets is empty");
  const Offset rows = Offset(offsets.size()) - 1;
  return {offsets.data(), checked(indices, offsets(rows)), rows};
}

Pattern walsh_pattern_of(const Values<Offset> &offsets, const Values<Index> &indices) {
  const Pattern pattern = pattern_of(offsets, indices);
  require((pattern.rows & (pattern.rows - 1)) == 0, "the side must be a power of two");
  return pattern;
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

// Offsets, indices, other, biased, values, weights, other weights, ridge, pull, shift and scale.
template <class T>
using Systems =
    std::tuple<Values<Offset>, Values<Index>, Matrix<T>, bool, std::optional<AnyValues<T>>,
               std::optional<Values<T>>, std::optional<Matrix<T>>, Matrix<T>,
               std::optional<Matrix<T>>, double, double>;
// Solution, misfit, variance and neighbours.
template <class T>
using Solutions =
    std::tuple<Array<T, 2>, Array<T, 1>, std::optional<Array<T, 2>>, std::optional<Array<T, 2>>>;

template <class T> RowSystems<T> systems_of(const Systems<T> &given, const Solutions<T> &solved) {
  const auto &[offsets, indices, other, biased, values, weights, other_weights, ridge, pull, shift,
               scale] = given;
  const auto &[solution, misfit, variance, neighbours] = solved;
  const Pattern pattern = pattern_of(offsets, indices);
  const Factor<T> factor = factor_of(other, biased);
  const Offset rows = pattern.rows, width = factor.width(), entries = pattern.entries();
  require(bool(variance) == bool(neighbours), "variance and neighbours come together");
  return {pattern,
          factor,
          nullptr,
          values_of<T>(values, entries),
          T(shift),
          T(scale),
          checked(weights, entries),
          checked(other_weights, factor.rows, 1),
          broadcast(ridge, rows, width),
          checked(pull, rows, width),
          checked(solution, rows, width),
          checked(misfit, rows),
          checked(variance, rows, width),
          checked(neighbours, rows, width)};
}

std::vector<Payload> payloads_of(const std::vector<Items<nb::ro>> &from,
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

struct InstructionSet {
  std::string name;
  Kernels<float> single;
  Kernels<double> twice;
};

// Those that this processor runs, the fastest first.
std::vector<InstructionSet> usable_instruction_sets() {
  std::vector<InstructionSet> sets;
#ifdef GNLR_X86
  const bool has_avx2 = __builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma");
  if (has_avx2 && __builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512vl") &&
      __builtin_cpu_supports("avx512dq") && __builtin_cpu_supports("avx512bw"))
    sets.push_back({"avx512", avx512::kernels<float>(), avx512::kernels<double>()});
  if (has_avx2)
    sets.push_back({"avx2", avx2::kernels<float>(), avx2::kernels<double>()});
#endif
  sets.push_back({"portable", portable::kernels<float>(), portable::kernels<double>()});
  return sets;
}

struct Cpu {
  InstructionSet set;
  int threads;

  Cpu(const std::string &name, int threads) : threads(threads) {
    for (const InstructionSet &usable : usable_instruction_sets())
      if (usable.name == name)
        set = usable;
    require(!set.name.empty(), "this processor lacks that instruction set");
  }

  template <class T> const Kernels<T> &kernels() const {
    if constexpr (std::is_same_v<T, float>)
      return set.single;
    else
      return set.twice;
  }

  void group_by(Values<Index> keys, Array<Offset, 1> offsets, std::vector<Items<nb::ro>> from,
                std::vector<Items<>> to) const {
    const std::vector<Payload> payloads = payloads_of(from, to, keys.size());
    CountingSort sort = sort_by(keys, offsets);
    for (const Payload &payload : payloads)
      sort.move(payload);
  }

  void transpose(Values<Offset> row_offsets, Values<Index> columns, Array<Offset, 1> offsets,
                 Array<Index, 1> rows, std::vector<Items<nb::ro>> from,
                 std::vector<Items<>> to) const {
    const Pattern pattern = pattern_of(row_offsets, columns);
    const std::vector<Payload> payloads = payloads_of(from, to, columns.size());
    CountingSort sort = sort_by(columns, offsets);
    sort.move_with_rows(pattern, checked(rows, pattern.entries()),
                        payloads.empty() ? Payload{} : payloads[0]);
    for (std::size_t k = 1; k < payloads.size(); ++k)
      sort.move(payloads[k]);
  }

  void look_up(Values<Index> table, Values<Index> keys, Array<Index, 1> found) const {
    gnlr::look_up(table.data(), table.size(), keys.data(), keys.size(), checked(found, keys.size()),
                  threads);
  }

  template <class T>
  void group_sums(Values<Index> keys, Values<T> values, Array<double, 1> sums) const {
    gnlr::group_sums(keys.data(), checked(values, keys.size()), keys.size(), sums.data(),
                     sums.size());
  }

  CountingSort sort_by(const Values<Index> &keys, const Array<Offset, 1> &offsets) const {
    require(offsets.size() > 0, "offsets is empty");
    return {keys.data(), Offset(keys.size()), Offset(offsets.size()) - 1, offsets.data(), threads};
  }

  Offset parse_triplets(Values<std::uint8_t> text, std::string separator, std::string roles,
                        Array<Index, 1> rows, Array<Index, 1> columns, Array<double, 1> values,
                        Array<double, 1> times, Vocabulary &row_words,
                        Vocabulary &column_words) const {
    const Offset room = rows.size();
    require(!separator.empty() && separator.find('\n') == separator.npos, "a bad separator");
    require(!roles.empty() && &row_words != &column_words, "no roles, or one vocabulary for both");
    for (const char *letters : {"rR", "cC", "v", "t"})
      require(roles.find_first_of(letters) == roles.find_last_of(letters), "a role is given twice");
    return gnlr::parse_triplets({reinterpret_cast<const char *>(text.data()), text.size()},
                                {separator, roles}, rows.data(), checked(columns, room),
                                checked(values, room), checked(times, room), room,
                                {&row_words, &column_words}, threads);
  }

  template <class T>
  void sampled_product(Values<Offset> offsets, Values<Index> indices, Matrix<T> left,
                       Matrix<T> right, bool biased, std::optional<Values<T>> minus,
                       Array<T, 1> out) const {
    const Pattern pattern = pattern_of(offsets, indices);
    const Factor<T> v = factor_of(right, biased);
    kernels<T>().sampled_product(pattern, factor_like(left, pattern.rows, v), v,
                                 checked(minus, pattern.entries()), checked(out, pattern.entries()),
                                 threads);
  }

  template <class T>
  void sampled_line(Values<Offset> offsets, Values<Index> indices, Matrix<T> left, Matrix<T> right,
                    Matrix<T> left_step, Matrix<T> right_step, bool biased, Array<T, 1> linear,
                    Array<T, 1> quadratic) const {
    const Pattern pattern = pattern_of(offsets, indices);
    const Factor<T> v = factor_of(right, biased);
    kernels<T>().sampled_line(
        pattern, factor_like(left, pattern.rows, v), v, factor_like(left_step, pattern.rows, v),
        factor_like(right_step, v.rows, v), checked(linear, pattern.entries()),
        checked(quadratic, pattern.entries()), threads);
  }

  template <class T>
  void sparse_product(Values<Offset> offsets, Values<Index> indices,
                      std::optional<Values<T>> values, std::optional<Values<Offset>> order,
                      Matrix<T> right, bool biased, Array<T, 2> out) const {
    const Pattern pattern = pattern_of(offsets, indices);
    const Factor<T> v = factor_of(right, biased);
    require(values || !order, "there are no values to order");
    kernels<T>().sparse_product(
        pattern, {{checked(values, pattern.entries())}, checked(order, pattern.entries())}, v,
        checked(out, pattern.rows, v.width()), threads);
  }

  template <class T>
  void centred_product(Values<Offset> offsets, Values<Index> indices, AnyValues<T> values,
                       std::optional<Values<T>> weights, Matrix<T> row_biases,
                       Matrix<T> column_biases, double scale, bool squared, Matrix<T> right,
                       Array<T, 2> out) const {
    const Pattern pattern = pattern_of(offsets, indices);
    const Factor<T> v = factor_of(right, false);
    const SparseEntries<T> entries = {values_of<T>(values, pattern.entries()),
                                      nullptr,
                                      checked(weights, pattern.entries()),
                                      checked(row_biases, pattern.rows, 1),
                                      checked(column_biases, v.rows, 1),
                                      T(scale),
                                      squared};
    kernels<T>().sparse_product(pattern, entries, v, checked(out, pattern.rows, v.rank), threads);
  }

  template <class T>
  void solve_rows(Systems<T> systems, std::optional<Matrix<T>> other_variance,
                  Solutions<T> solved) const {
    RowSystems<T> all = systems_of(systems, solved);
    all.other_variance = checked(other_variance, all.other.rows, all.other.width());
    kernels<T>().solve_rows(all, threads);
  }

  template <class T>
  void refine_rows(Systems<T> systems, Matrix<T> start, int steps,
                   std::optional<Matrix<T>> bin_weights, std::optional<Matrix<T>> bin_variances,
                   Solutions<T> solved) const {
    const RowSystems<T> all = systems_of(systems, solved);
    const Offset rows = all.pattern.rows, width = all.other.width();
    const int bins = bin_weights && bin_variances ? int(bin_variances->shape(0)) : 0;
    require(steps >= 1, "there must be at least one step");
    kernels<T>().refine_rows({all, checked(start, rows, width), steps, bins,
                              checked(bin_weights, rows, bins),
                              checked(bin_variances, bins, width)},
                             threads);
  }

  template <class T>
  void moments(Matrix<T> solution, Values<T> misfit, Matrix<T> variance, Matrix<T> neighbours,
               Matrix<T> mass, Matrix<Index> bins, int count, Array<T, 2> features,
               Array<double, 1> sums) const {
    const Offset size = solution.shape(0), width = solution.shape(1);
    const RowMoments<T> rows = {solution.data(),
                                checked(misfit, size),
                                checked(variance, size, width),
                                checked(neighbours, size, width),
                                checked(mass, size, 1),
                                checked(bins, size, 1),
                                size,
                                int(width),
                                count,
                                checked(features, size, width + 2)};
    require(std::all_of(rows.bins, rows.bins + size, [=](Index b) { return b >= 0 && b < count; }),
            "a row is in no bin");
    kernels<T>().moments(rows, checked(sums, rows.sums()), threads);
  }

  template <class T> bool count_halves(Values<T> values, Array<std::int8_t, 1> halves) const {
    const Offset length = values.size();
    return kernels<T>().count_halves(values.data(), length, checked(halves, length), threads);
  }

  template <class T>
  void inner_products(std::vector<Values<T>> vectors, std::optional<Values<T>> weights,
                      Array<double, 2> out) const {
    require(!vectors.empty(), "there are no vectors");
    const Offset length = vectors[0].size(), count = vectors.size();
    std::vector<const T *> starts;
    for (const Values<T> &vector : vectors)
      starts.push_back(checked(vector, length));
    kernels<T>().inner_products(starts.data(), int(count), checked(weights, length), length,
                                checked(out, count, count), threads);
  }

  template <class T>
  void hadamard_update(Values<T> residual, Values<T> multiplier, std::optional<Values<T>> weights,
                       double mu, Array<T, 1> gap, Array<T, 1> next_multiplier) const {
    const Offset length = residual.size();
    kernels<T>().hadamard_update(residual.data(), checked(multiplier, length),
                                 checked(weights, length), T(mu), length, checked(gap, length),
                                 checked(next_multiplier, length), threads);
  }

  template <class T>
  void multiplier_update(Array<T, 1> prediction, Values<T> b, Array<T, 1> multiplier,
                         std::optional<Values<T>> weights, bool smooth, double bound, double rho,
                         double next_rho, Array<double, 1> sums) const {
    const Offset length = b.size();
    kernels<T>().multiplier_update({checked(prediction, length), b.data(),
                                    checked(multiplier, length), checked(weights, length), length,
                                    smooth, T(bound), T(rho), T(next_rho)},
                                   checked(sums, 2), threads);
  }

  template <class T>
  void walsh_sampled(Values<Offset> offsets, Values<Index> indices, Matrix<T> left, Matrix<T> right,
                     Array<T, 1> out) const {
    const Pattern pattern = walsh_pattern_of(offsets, indices);
    const int width = int(right.shape(0));
    kernels<T>().walsh_sampled(pattern, checked(left, width, pattern.rows),
                               checked(right, width, pattern.rows), width,
                               checked(out, pattern.entries()), threads);
  }

  template <class T>
  void walsh_product(Values<Offset> offsets, Values<Index> indices, Values<T> values,
                     Matrix<T> right, Array<T, 2> shares) const {
    const Pattern pattern = walsh_pattern_of(offsets, indices);
    const Offset width = right.shape(0), count = shares.shape(0);
    kernels<T>().walsh_product(pattern, checked(values, pattern.entries()),
                               checked(right, width, pattern.rows), int(width), count,
                               checked(shares, count, width * pattern.rows), threads);
  }

  template <class T>
  void best_columns(Values<Offset> offsets, Values<Index> indices, Values<Offset> rows,
                    Array<T, 2> scores, Array<Offset, 2> columns, Array<T, 2> best) const {
    const Offset size = scores.shape(0), width = scores.shape(1), count = columns.shape(1);
    require(count >= 1 && count <= width, "the count must be between 1 and the number of columns");
    kernels<T>().best_columns({scores.data(), size, width, pattern_of(offsets, indices),
                               checked(rows, size), int(count), checked(columns, size, count),
                               checked(best, size, count)},
                              threads);
  }

  template <class T>
  void byte_product(Array<const std::int8_t, 2> matrix, Values<T> vector, Array<T, 1> out) const {
    const Offset rows = matrix.shape(0), width = matrix.shape(1);
    kernels<T>().byte_product(matrix.data(), rows, int(width), checked(vector, width),
                              checked(out, rows), threads);
  }
};

// Without noconvert, a mismatched output would be a temporary copy, and the result lost.
template <class Method, std::size_t... Argument>
void define(nb::class_<Cpu> &cpu, const char *name, Method method,
            std::index_sequence<Argument...>) {
  cpu.def(name, method, (void(Argument), nb::arg().noconvert())...,
          nb::call_guard<nb::gil_scoped_release>());
}

template <class Result, class... Arguments>
void define(nb::class_<Cpu> &cpu, const char *name, Result (Cpu::*method)(Arguments...) const) {
  define(cpu, name, method, std::index_sequence_for<Arguments...>());
}

template <class T> void define_kernels(nb::class_<Cpu> &cpu) {
  define(cpu, "sampled_product", &Cpu::sampled_product<T>);
  define(cpu, "sampled_line", &Cpu::sampled_line<T>);
  define(cpu, "sparse_product", &Cpu::sparse_product<T>);
  define(cpu, "centred_product", &Cpu::centred_product<T>);
  define(cpu, "solve_rows", &Cpu::solve_rows<T>);
  define(cpu, "refine_rows", &Cpu::refine_rows<T>);
  define(cpu, "moments", &Cpu::moments<T>);
  define(cpu, "count_halves", &Cpu::count_halves<T>);
  define(cpu, "inner_products", &Cpu::inner_products<T>);
  define(cpu, "hadamard_update", &Cpu::hadamard_update<T>);
  define(cpu, "multiplier_update", &Cpu::multiplier_update<T>);
  define(cpu, "walsh_sampled", &Cpu::walsh_sampled<T>);
  define(cpu, "walsh_product", &Cpu::walsh_product<T>);
  define(cpu, "best_columns", &Cpu::best_columns<T>);
  define(cpu, "group_sums", &Cpu::group_sums<T>);
  define(cpu, "byte_product", &Cpu::byte_product<T>);
}

} // namespace
} // namespace gnlr

NB_MODULE(_cpu, module) {
  using namespace gnlr;
  nb::set_leak_warnings(false); // a model that outlives the interpreter is no fault of the user's
  heed_signals = [] {
    nb::gil_scoped_acquire lock;
    if (PyErr_CheckSignals() != 0)
      throw nb::python_error();
  };
  module.def("instruction_sets", [] {
    std::vector<std::string> names;
    for (const InstructionSet &set : usable_instruction_sets())
      names.push_back(set.name);
    return names;
  });
  nb::class_<Vocabulary>(module, "Vocabulary")
      .def(nb::init<>())
      .def("words", [](const Vocabulary &known) {
        return nb::bytes(known.words().data(), known.words().size());
      });
  nb::class_<Cpu> cpu(module, "Cpu");
  cpu.def(nb::init<const std::string &, int>(), "instruction_set"_a, "threads"_a);
  define(cpu, "group_by", &Cpu::group_by);
  define(cpu, "look_up", &Cpu::look_up);
  define(cpu, "transpose", &Cpu::transpose);
  define(cpu, "parse_triplets", &Cpu::parse_triplets);
  define_kernels<float>(cpu);
  define_kernels<double>(cpu);
}
