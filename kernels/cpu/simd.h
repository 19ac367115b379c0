// Short vectors through the compiler's vector extensions, so that one source serves every
// instruction set.
#pragma once
#include <cstring>
#include <memory>
#include <new>
#include <type_traits>

#include "threads.h"

#define NMR_INLINE inline __attribute__((always_inline))
#define NMR_UNROLL _Pragma("GCC unroll 16")

namespace nmr {

#ifdef __AVX2__
constexpr int kVectorBytes = 32;
#else
constexpr int kVectorBytes = 16;
#endif
constexpr int kCacheLine = 64;

template <class T>
constexpr int kLanes = kVectorBytes / sizeof(T);

template <class T, int W>
struct VectorOf {
  typedef T type __attribute__((vector_size(W * sizeof(T))));
};
template <class T>
struct VectorOf<T, 1> {
  using type = T;
};
template <class T, int W = kLanes<T>>
using Vec = typename VectorOf<T, W>::type;

template <int W, class T>
NMR_INLINE Vec<T, W> load(const T* from) {
  Vec<T, W> v;
  std::memcpy(&v, from, sizeof v);
  return v;
}

template <class T, class V>
NMR_INLINE void store(T* to, V v) {
  // Not memcpy, after which the compiler would have to read every pointer and size again.
  typedef V Unaligned __attribute__((aligned(sizeof(T))));
  *reinterpret_cast<Unaligned*>(to) = v;
}

template <class T, int W>
NMR_INLINE T sum_lanes(Vec<T, W> v) {
  if constexpr (W == 1) {
    return v;
  } else {
    Vec<T, W / 2> halves[2];
    std::memcpy(halves, &v, sizeof v);
    return sum_lanes<T, W / 2>(halves[0] + halves[1]);
  }
}

// Calls body(std::integral_constant<int, value>) for a value in [1, Most].
template <int Most, class Body>
NMR_INLINE void with_constant(int value, Body&& body) {
  if constexpr (Most > 1) {
    if (value < Most) return with_constant<Most - 1>(value, body);
  }
  body(std::integral_constant<int, Most>{});
}

// Scratch memory, not initialised, that starts on a cache line.
template <class T>
class Buffer {
 public:
  explicit Buffer(Size size) : memory_(new T[size + kCacheLine / sizeof(T)]) {
    const auto address = reinterpret_cast<std::uintptr_t>(memory_.get());
    data_ = memory_.get() + (-address % kCacheLine) / sizeof(T);
  }
  T* data() const { return data_; }

 private:
  std::unique_ptr<T[]> memory_;
  T* data_;
};

// A size rounded up to whole cache lines, so that threads' buffers share none.
template <class T>
Size whole_lines(Size size) {
  return ceil_div(size, kCacheLine / sizeof(T)) * (kCacheLine / sizeof(T));
}

}  // namespace nmr
