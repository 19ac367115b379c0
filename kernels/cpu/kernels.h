// The kernels, for T = float and double. backends/portable.py defines what each computes.
// They trust their arguments: module.cpp checks sizes, and the Python side checks indices.
#pragma once
#include "threads.h"

namespace nmr {

using Index = std::int32_t;

template <class T>
struct Vectors {
  // The next Lanczos vectors, to be multiplied by `factor`. z may be null.
  struct Rescale {
    T *w, *z;
    T factor;
  };

  static double dot(Size n, const T* a, const T* b);
  // out = Σ factors[k]·vectors[k], for 1 to 3 terms. out may be one of them.
  static void combine(Size n, int terms, const T* factors, const T* const* vectors, T* out);
  // w −= factor·u, then ⟨w, other⟩. other may be w.
  static double subtract_dot(Size n, T* w, T factor, const T* u, const T* other);
  static void minres_update(Size n, const T* v, T* older, const T* old, T* x, const T* weights,
                            T step, Rescale rescale);
  static void qlp_update(Size n, const T* v, T* older, T* old, T* x, const T* rotations, T step,
                         Rescale rescale);
};

// The row step of a product: z ↦ weight·q∘(diagonal·z + outer·⟨q, z⟩).
template <class T>
struct Curvature {
  const T* factors;      // q, (rows, m)
  const T* row_weights;  // may be null
  T diagonal, outer;
};

template <class T>
struct Rows {
  // The sum over rows of weight·(log Σ exp z − z[label]), for z = logits + offsets. Null offsets
  // are 0 and null weights 1; with offsets there is no z[label], and labels and slopes are null.
  static double log_sum_exp(Size n, Size m, const T* logits, const T* offsets, const Index* labels,
                            const T* row_weights, bool reference, T* probabilities, T* slopes);
  static double sigmoid_loss(Size n, const T* logits, const Index* targets, T* slopes, T* hessian,
                             T* gauss_newton);
  static double saturating_penalty(Size n, const T* x, T penalty, T* slope, T* curvature);
  static void curve(Size n, Size m, const Curvature<T>& curvature, const T* z, T* out);
};

// One pass over a data matrix A = X or [X 1], with V of m columns. It is one of:
//   forward:  logits = A·V
//   adjoint:  out = Aᵀ·slopes + ridge·v
//   product:  out = Aᵀ·curvature(A·V) + ridge·v
template <class T>
struct Pass {
  Size m;
  bool intercept;
  const T* v;
  T* logits = nullptr;
  const T* slopes = nullptr;
  Curvature<T> curvature{};
  T ridge = 0;                     // not on the intercepts
  const T* ridge_vector = nullptr;  // in its place, on every entry
  T* out = nullptr;
};

template <class T>
struct Csr {
  Size rows, columns;
  const Size* starts;
  const Index* indices;
  const T* values;
};

template <class T>
struct Sparse {
  // Reads the matrix once: `tasks` groups of rows each scatter into a table of their own.
  static void scatter_pass(const Csr<T>& x, const Pass<T>& pass, Size tasks);
  // Gathers from the matrix, then from its transpose, which a forward pass does not read.
  static void gather_pass(const Csr<T>& x, const Csr<T>& transpose, const Pass<T>& pass);
};

template <class T>
struct Dense {
  // Reads the matrix once: `tasks` groups of rows each add into a table of their own.
  static void pass(Size rows, Size columns, const T* x, const Pass<T>& pass, Size tasks);
  static void count_nonzeros(Size rows, Size columns, const T* x, Size* counts);
  static void compress(Size rows, Size columns, const T* x, const Size* starts, Index* indices,
                       T* values);
};

}  // namespace nmr
