// The Python face of the kernels. It is built once for each instruction set, as NMR_MODULE.
// No argument is converted, every size is checked, and every kernel runs without the GIL.
#include <nanobind/nanobind.h>
#include <nanobind/ndarray.h>
#include <nanobind/stl/optional.h>
#include <nanobind/stl/tuple.h>
#include <nanobind/stl/vector.h>

#include <stdexcept>
#include <string>

#include "kernels.h"

namespace nb = nanobind;

namespace nmr {
namespace {

template <class T>
using Out = nb::ndarray<T, nb::c_contig, nb::device::cpu>;
template <class T>
using In = Out<const T>;
template <class Array>
using Maybe = std::optional<Array>;
using Unlocked = nb::gil_scoped_release;

void require(bool holds, const char* what) {
  if (!holds) throw std::invalid_argument(std::string("a CPU kernel needs ") + what);
}

template <class Array>
auto sized(const Array& array, Size size) {
  require(Size(array.size()) == size, "arrays whose sizes agree");
  return array.data();
}

template <class Array>
auto sized(const Maybe<Array>& array, Size size) {
  return array ? sized(*array, size) : nullptr;
}

template <class Array>
std::pair<Size, Size> shape_of(const Array& matrix) {
  require(matrix.ndim() == 2, "a matrix");
  return {matrix.shape(0), matrix.shape(1)};
}

// Binds a function whose arguments may be None where they are optional, and are never converted:
// a converted output would be a copy that nobody sees.
template <class... Args, class Result>
void bind(nb::module_& module, const char* name, Result (*function)(Args...)) {
  module.def(name, function, (static_cast<void>(sizeof(Args)), nb::arg().noconvert().none())...);
}

template <class T>
void bind_vectors(nb::module_& module) {
  using V = Vectors<T>;
  bind(module, "dot", +[](In<T> a, In<T> b) {
    const Unlocked unlocked;
    return V::dot(a.size(), a.data(), sized(b, a.size()));
  });
  bind(module, "combine", +[](std::vector<double> numbers, std::vector<In<T>> arrays, Out<T> out) {
    const int terms = arrays.size();
    require(terms >= 1 && terms <= 3 && numbers.size() == arrays.size(), "one to three terms");
    T factors[3];
    const T* vectors[3];
    for (int k = 0; k < terms; ++k) factors[k] = numbers[k], vectors[k] = sized(arrays[k], out.size());
    const Unlocked unlocked;
    V::combine(out.size(), terms, factors, vectors, out.data());
  });
  bind(module, "subtract_dot", +[](Out<T> w, double factor, In<T> u, In<T> other) {
    const Size n = w.size();
    const Unlocked unlocked;
    return V::subtract_dot(n, w.data(), factor, sized(u, n), sized(other, n));
  });
  // Three numbers make this MINRES's update, and four QLP's.
  bind(module, "update",
       +[](In<T> v, Out<T> older, Out<T> old, Out<T> x, std::vector<double> numbers, double step,
           Out<T> w, Maybe<Out<T>> z, double factor) {
         require(numbers.size() == 3 || numbers.size() == 4, "three weights or two reflections");
         const Size n = v.size();
         const std::vector<T> narrow(numbers.begin(), numbers.end());
         const typename V::Rescale rescale{sized(w, n), sized(z, n), T(factor)};
         auto run = [&](auto update) {
           update(n, v.data(), sized(older, n), sized(old, n), sized(x, n), narrow.data(), step,
                  rescale);
         };
         const Unlocked unlocked;
         numbers.size() == 3 ? run(V::minres_update) : run(V::qlp_update);
       });
}

template <class T>
void bind_rows(nb::module_& module) {
  using R = Rows<T>;
  bind(module, "log_sum_exp",
       +[](In<T> logits, Maybe<In<T>> offsets, Maybe<In<Index>> labels, Maybe<In<T>> weights,
           bool reference, Out<T> probabilities, Maybe<Out<T>> slopes) {
         const auto [n, m] = shape_of(logits);
         require(bool(labels) == bool(slopes) && !(labels && offsets), "labels and slopes, or offsets");
         require(m > 0, "at least one vector");
         const Unlocked unlocked;
         return R::log_sum_exp(n, m, logits.data(), sized(offsets, n * m), sized(labels, n),
                               sized(weights, n), reference, sized(probabilities, n * m),
                               sized(slopes, n * m));
       });
  bind(module, "sigmoid_loss",
       +[](In<T> logits, In<Index> targets, Out<T> slopes, Out<T> hessian, Out<T> gauss_newton) {
         const Size n = logits.size();
         const Unlocked unlocked;
         return R::sigmoid_loss(n, logits.data(), sized(targets, n), sized(slopes, n),
                                sized(hessian, n), sized(gauss_newton, n));
       });
  bind(module, "saturating_penalty", +[](In<T> x, double penalty, Out<T> slope, Out<T> curvature) {
    const Size n = x.size();
    const Unlocked unlocked;
    return R::saturating_penalty(n, x.data(), penalty, sized(slope, n), sized(curvature, n));
  });
  bind(module, "curve",
       +[](In<T> factors, Maybe<In<T>> weights, double diagonal, double outer, In<T> z,
           Out<T> out) {
         const auto [n, m] = shape_of(factors);
         require(m > 0, "at least one vector");
         const Curvature<T> curvature{sized(factors, n * m), sized(weights, n), T(diagonal), T(outer)};
         const Unlocked unlocked;
         R::curve(n, m, curvature, sized(z, n * m), sized(out, n * m));
       });
}

// A pass, as the tuple that backends/cpu/design.py makes.
template <class T>
using PassArguments =
    std::tuple<Size, bool, In<T>, Maybe<Out<T>>, Maybe<In<T>>, Maybe<In<T>>, Maybe<In<T>>, double,
               double, double, Maybe<In<T>>, Maybe<Out<T>>>;
template <class T>
using CsrArguments = std::tuple<Size, In<Size>, In<Index>, In<T>>;

template <class T>
Pass<T> checked(const PassArguments<T>& arguments, Size rows, Size columns) {
  const auto& [m, intercept, v, logits, slopes, factors, weights, diagonal, outer, ridge, ridges,
               out] = arguments;
  require(m > 0, "at least one vector");
  require(bool(logits) + bool(slopes) + bool(factors) == 1 && bool(out) != bool(logits) &&
              (factors || !weights),
          "one kind of pass");
  const Size size = (columns + intercept) * m;
  const Curvature<T> curvature{sized(factors, rows * m), sized(weights, rows), T(diagonal), T(outer)};
  return {m,         intercept, sized(v, size),      sized(logits, rows * m), sized(slopes, rows * m),
          curvature, T(ridge),  sized(ridges, size), sized(out, size)};
}

template <class T>
Csr<T> checked(const CsrArguments<T>& arguments) {
  const auto& [columns, starts, indices, values] = arguments;
  require(starts.size() > 0, "the start of each row");
  const Size rows = starts.size() - 1, entries = starts.data()[rows];
  return {rows, columns, starts.data(), sized(indices, entries), sized(values, entries)};
}

template <class T>
void bind_passes(nb::module_& module) {
  bind(module, "dense_pass", +[](In<T> x, PassArguments<T> pass, Size tasks) {
    const auto [rows, columns] = shape_of(x);
    require(tasks > 0, "a task");
    const Unlocked unlocked;
    Dense<T>::pass(rows, columns, x.data(), checked<T>(pass, rows, columns), tasks);
  });
  bind(module, "scatter_pass", +[](CsrArguments<T> matrix, PassArguments<T> pass, Size tasks) {
    const Csr<T> x = checked<T>(matrix);
    require(tasks > 0, "a task");
    const Unlocked unlocked;
    Sparse<T>::scatter_pass(x, checked<T>(pass, x.rows, x.columns), tasks);
  });
  bind(module, "gather_pass",
       +[](CsrArguments<T> matrix, CsrArguments<T> transposed, PassArguments<T> pass) {
         const Csr<T> x = checked<T>(matrix), transpose = checked<T>(transposed);
         require(x.rows == transpose.columns && x.columns == transpose.rows, "the transpose");
         const Unlocked unlocked;
         Sparse<T>::gather_pass(x, transpose, checked<T>(pass, x.rows, x.columns));
       });
  bind(module, "count_nonzeros", +[](In<T> x, Out<Size> counts) {
    const auto [rows, columns] = shape_of(x);
    const Unlocked unlocked;
    Dense<T>::count_nonzeros(rows, columns, x.data(), sized(counts, rows));
  });
  bind(module, "compress", +[](In<T> x, In<Size> starts, Out<Index> indices, Out<T> values) {
    const auto [rows, columns] = shape_of(x);
    const Size entries = sized(starts, rows + 1)[rows];
    const Unlocked unlocked;
    Dense<T>::compress(rows, columns, x.data(), starts.data(), sized(indices, entries),
                       sized(values, entries));
  });
}

template <class T>
void bind_all(nb::module_& module) {
  bind_vectors<T>(module);
  bind_rows<T>(module);
  bind_passes<T>(module);
}

bool has_avx2() {
#ifdef __x86_64__
  return __builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma");
#else
  return false;
#endif
}

}  // namespace
}  // namespace nmr

NB_MODULE(NMR_MODULE, module) {
  module.attr("instruction_set") = NMR_INSTRUCTION_SET;
  module.def("has_avx2", nmr::has_avx2);
  module.def("thread_count", nmr::thread_count);
  module.def("cap_threads", nmr::cap_threads);
  nmr::bind_all<double>(module);
  nmr::bind_all<float>(module);
}
