// The losses: what each problem does to one row of logits.
#include <cmath>

#include "elementary.h"
#include "row_step.h"

namespace nmr {
namespace {

constexpr Size kPieceEntries = 1 << 13;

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
  static constexpr int W = kLanes<T>;
  Size m;
  const T *logits, *offsets;
  const Index* labels;
  const T* row_weights;
  bool reference;
  T *probabilities, *slopes;

  // Up to W rows, one to a lane, so that the vectors are full whatever m is.
  NMR_INLINE double group(Size first, int count) const {
    Size starts[W];  // spare lanes repeat the last row
    NMR_UNROLL
    for (int lane = 0; lane < W; ++lane) starts[lane] = (first + std::min(lane, count - 1)) * m;
    auto gather = [&](const T* table, Size c) __attribute__((always_inline)) {
      Vec<T> column;
      NMR_UNROLL
      for (int lane = 0; lane < W; ++lane) column[lane] = table[starts[lane] + c];
      return column;
    };
    auto logit = [&](Size c) __attribute__((always_inline)) {
      return offsets ? gather(logits, c) + gather(offsets, c) : gather(logits, c);
    };
    const Vec<T> zero = {}, one = zero + T(1);
    Vec<T> top = reference ? zero : logit(0);
    for (Size c = 0; c < m; ++c) {
      const Vec<T> z = logit(c);
      top = select<T>(z > top, z, top);
    }

    // Leaving out the largest term, a 1, keeps the tiny loss of a confident row.
    Vec<T> ones = zero, rest = zero;
    auto add_term = [&](Vec<T> z) __attribute__((always_inline)) {
      const Vec<T> term = exp_nonpositive<T>(z - top), whole = select<T>(term == one, one, zero);
      ones += whole;
      rest += term - whole;
      return term;
    };
    if (reference) add_term(zero);
    for (Size c = 0; c < m; ++c) {
      const Vec<T> term = add_term(logit(c));
      NMR_UNROLL
      for (int lane = 0; lane < W; ++lane) probabilities[starts[lane] + c] = term[lane];
    }
    rest += ones - one;
    const Vec<T> inverse = one / (one + rest), log_sum = log1p_nonnegative<T>(rest);
    double total = 0;
    for (int lane = 0; lane < count; ++lane) {
      total += finish(first + lane, top[lane], rest[lane], inverse[lane], log_sum[lane]);
    }
    return total;
  }

  NMR_INLINE double finish(Size row, T top, T rest, T inverse, T log_sum) const {
    constexpr int kShort = 16 / sizeof(T);
    T *p = probabilities + row * m, *slope = slopes ? slopes + row * m : nullptr;
    const T weight = row_weights ? row_weights[row] : T(1);
    const Size label = labels ? labels[row] : m;
    // p − 1 would cancel for a confident row; minus the sum of the other classes does not.
    const T others = label < m ? rest + (1 - p[label]) : T(0);
    auto normalise = [&](auto lanes, Size c) __attribute__((always_inline)) {
      const auto share = inverse * load<lanes>(p + c);
      store(p + c, share);
      if (slope) store(slope + c, weight * share);
    };
    Size c = 0;
    for (; c + kShort <= m; c += kShort) normalise(std::integral_constant<int, kShort>{}, c);
    NMR_UNROLL
    for (int k = 0; k < kShort - 1; ++k) {
      if (c + k < m) normalise(std::integral_constant<int, 1>{}, c + k);
    }
    if (label == m) return double(weight) * (double(top) + log_sum);
    slope[label] = -weight * others * inverse;
    return double(weight) * (double(top - logits[row * m + label]) + log_sum);
  }
};

}  // namespace

template <class T>
double Rows<T>::log_sum_exp(Size n, Size m, const T* logits, const T* offsets, const Index* labels,
                            const T* row_weights, bool reference, T* probabilities, T* slopes) {
  return sum_pieces(n, ceil_div(kPieceEntries, m * kLanes<T>) * kLanes<T>, [=](Size first, Size last) {
    const LogSumExp<T> loss{m, logits, offsets, labels, row_weights, reference, probabilities, slopes};
    double total = 0;
    for (Size row = first; row < last; row += kLanes<T>) {
      total += loss.group(row, std::min<Size>(kLanes<T>, last - row));
    }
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
void Rows<T>::curve(Size n, Size m, const Curvature<T>& curvature, const T* z, T* out) {
  for_pieces(n, ceil_div(kPieceEntries, m), [&](Size first, Size last) {
    for (Size row = first; row < last; ++row) curve_unpadded(curvature, row, m, z, out);
  });
}

template struct Rows<float>;
template struct Rows<double>;

}  // namespace nmr
