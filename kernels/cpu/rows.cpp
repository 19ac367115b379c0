// The losses: what each problem does to one row of logits.
#include <cmath>

#include "row_step.h"

namespace nmr {
namespace {

constexpr Size kPieceEntries = 1 << 13;
constexpr Size kStripRows = 64;

template <class T>
struct ExpConstants;
template <>
struct ExpConstants<double> {
  using Bits = std::uint64_t;
  static constexpr int kDegree = 13, kMantissa = 52, kBias = 1023;
  static constexpr double kLeast = -708, kLn2High = 0x1.62e42feep-1, kLn2Low = 0x1.a39ef35793c76p-33;
};
template <>
struct ExpConstants<float> {
  using Bits = std::uint32_t;
  static constexpr int kDegree = 7, kMantissa = 23, kBias = 127;
  static constexpr float kLeast = -87, kLn2High = 0x1.62e4p-1f, kLn2Low = 0x1.7f7d1cp-20f;
};

template <class T>
constexpr T inverse_factorial(int k) {
  double factorial = 1;
  for (int i = 2; i <= k; ++i) factorial *= i;
  return T(1 / factorial);
}

// exp(x) = 2ᵏ·exp(r) with |r| ≤ ½ log 2, for x ≤ 0 or NaN. What would be denormal is 0.
template <class T>
NMR_INLINE Vec<T> exp_nonpositive(Vec<T> x) {
  using E = ExpConstants<T>;
  using Bits = Vec<typename E::Bits, kLanes<T>>;
  // Adding this rounds to an integer, and leaves it in the low bits.
  constexpr T kRound = T(typename E::Bits(3) << (E::kMantissa - 1));
  const Vec<T> shifted = x * T(1.4426950408889634) + kRound;
  const Vec<T> k = shifted - kRound;
  const Vec<T> r = (x - k * E::kLn2High) - k * E::kLn2Low;
  Vec<T> series = {};
  NMR_UNROLL
  for (int term = E::kDegree; term >= 0; --term) series = series * r + inverse_factorial<T>(term);
  const Vec<T> power = (Vec<T>)(((Bits)shifted + E::kBias) << E::kMantissa);
  return (Vec<T>)((Bits)(series * power) & ~(Bits)(x < E::kLeast));
}

template <class T>
void exp_in_place(T* values, Size count) {
  constexpr int W = kLanes<T>;
  Size i = 0;
  for (; i + W <= count; i += W) store(values + i, exp_nonpositive<T>(load<W>(values + i)));
  if (i == count) return;
  T tail[W] = {};
  std::copy(values + i, values + count, tail);
  store(tail, exp_nonpositive<T>(load<W>(tail)));
  std::copy_n(tail, count - i, values + i);
}

template <class T>
struct LogSumExp {
  Size m;
  const T *logits, *offsets;
  const Index* labels;
  const T* row_weights;
  bool reference;
  T *probabilities, *slopes;

  // Rows go a strip at a time, so that the exponentials are taken in whole vectors whatever m is.
  // M is m, if that is small enough to unroll, or else 0.
  template <int M>
  double strip(Size first, Size count) const {
    const Size width = M ? M : m;
    T losses[kStripRows], references[kStripRows];
    for (Size r = 0; r < count; ++r) {
      const Size row = first + r;
      const T* z = logits + row * width;
      T* p = probabilities + row * width;
      if (offsets) {
        for (Size c = 0; c < width; ++c) p[c] = z[c] + offsets[row * width + c];
        z = p;
      }
      T top = reference ? T(0) : z[0];
      for (Size c = 0; c < width; ++c) top = z[c] > top ? z[c] : top;
      losses[r] = labels && labels[row] < width ? top - z[labels[row]] : top;
      references[r] = -top;
      for (Size c = 0; c < width; ++c) p[c] = z[c] - top;
    }
    exp_in_place(probabilities + first * width, count * width);
    if (reference) exp_in_place(references, count);
    double total = 0;
    for (Size r = 0; r < count; ++r) {
      total += finish(first + r, width, losses[r], reference ? references[r] : T(0));
    }
    return total;
  }

  NMR_INLINE double finish(Size row, Size width, T loss, T of_reference) const {
    T* p = probabilities + row * width;
    // Leaving out the largest term, a 1, keeps the tiny loss of a confident row. No term exceeds
    // 1, so truncation finds the ones without a branch; std::min keeps NaN from it.
    auto is_one = [](T term) { return int(std::min(T(1), term)); };
    int ones = is_one(of_reference);
    T rest = of_reference - T(ones);
    for (Size c = 0; c < width; ++c) {
      const int one = is_one(p[c]);
      ones += one;
      rest += p[c] - T(one);
    }
    rest += T(ones - 1);
    const T inverse = 1 / (1 + rest), weight = row_weights ? row_weights[row] : T(1);
    const Size label = labels ? labels[row] : width;
    // p − 1 would cancel for a confident row; minus the sum of the other classes does not.
    const T others = label < width ? rest + (1 - p[label]) : T(0);
    for (Size c = 0; c < width; ++c) p[c] *= inverse;
    if (slopes) {
      for (Size c = 0; c < width; ++c) slopes[row * width + c] = weight * p[c];
      if (label < width) slopes[row * width + label] = -weight * others * inverse;
    }
    return double(weight) * (double(loss) + std::log1p(rest));
  }
};

}  // namespace

template <class T>
double Rows<T>::log_sum_exp(Size n, Size m, const T* logits, const T* offsets, const Index* labels,
                            const T* row_weights, bool reference, T* probabilities, T* slopes) {
  constexpr int kUnrolled = 4;
  const LogSumExp<T> loss{m, logits, offsets, labels, row_weights, reference, probabilities, slopes};
  return sum_pieces(n, ceil_div(kPieceEntries, m), [&](Size first, Size last) {
    double total = 0;
    with_constant<kUnrolled + 1>(std::min<Size>(m, kUnrolled + 1), [&](auto width) {
      constexpr int M = width <= kUnrolled ? width() : 0;
      for (Size row = first; row < last; row += kStripRows) {
        total += loss.template strip<M>(row, std::min(kStripRows, last - row));
      }
    });
    return total;
  });
}

template <class T>
double Rows<T>::sigmoid_loss(Size n, const T* logits, const Index* targets, T* slopes, T* hessian,
                             T* gauss_newton) {
  return sum_pieces(n, kPieceEntries, [=](Size first, Size last) {
    T* tails = slopes;
    for (Size i = first; i < last; ++i) tails[i] = -std::abs(logits[i]);
    exp_in_place(tails + first, last - first);
    double total = 0;
    for (Size i = first; i < last; ++i) {
      // With the sign turned towards the target, the residual is a sigmoid too: nothing cancels.
      const T sign = T(2 * targets[i] - 1);
      const T large = 1 / (1 + tails[i]), small = tails[i] * large;
      const bool is_right = sign * logits[i] > 0;
      const T miss = is_right ? small : large, hit = is_right ? large : small, slope = miss * hit;
      total += double(miss) * miss;
      slopes[i] = -2 * sign * miss * slope;
      hessian[i] = 2 * slope * miss * (2 * hit - miss);
      gauss_newton[i] = 2 * slope * slope;
    }
    return total;
  });
}

template <class T>
double Rows<T>::saturating_penalty(Size n, const T* x, T penalty, T* slope, T* curvature) {
  return penalty * sum_pieces(n, kPieceEntries, [=](Size first, Size last) {
    double total = 0;
    for (Size i = first; i < last; ++i) {
      // In terms of 1/(1 + x²), so that a huge x gives the limit and not ∞/∞.
      const T square = x[i] * x[i], inverse = 1 / (1 + square);
      total += square < 1 ? square * inverse : 1 - inverse;
      slope[i] = 2 * penalty * inverse * inverse;
      curvature[i] = slope[i] * (4 * inverse - 3);
    }
    return total;
  });
}

template <class T>
void Rows<T>::curve(Size n, Size m, const Curvature<T>& curvature, T* z) {
  for_pieces(n, ceil_div(kPieceEntries, m), [&](Size first, Size last) {
    for (Size row = first; row < last; ++row) {
      const T* q = curvature.factors + row * m;
      curve_lanes<1>(curvature, weight_of(curvature, row), q, m, z + row * m);
    }
  });
}

template struct Rows<float>;
template struct Rows<double>;

}  // namespace nmr
