// What every kernel shares: vectors, the description of a tensor, scratch memory and threads.
// The build compiles the kernels once for each instruction set, with VECTOR_BYTES to match.
#pragma once

#include <algorithm>
#include <cmath>
#include <cstdint>
#include <cstdlib>
#include <cstring>
#include <utility>
#ifdef __SSE__
#include <xmmintrin.h>
#endif

#define INLINE inline __attribute__((always_inline))
#define LIKELY(condition) __builtin_expect(condition, 1)
#define UNROLL _Pragma("GCC unroll 16")
// Exports a template over the real type. It takes tensors and integer options, and returns 1 if memory ran out.
#define KERNEL(name)                                                                                      \
  extern "C" __attribute__((visibility("default"))) int run_##name(const Array* arrays, const Index* options, \
                                                                   int threads, int is_double) {          \
    return (is_double ? name<double> : name<float>)(arrays, options, threads);                            \
  }

using Index = int64_t;

template <class T>
struct Lanes {
  typedef T Real;
  typedef T Vector __attribute__((vector_size(VECTOR_BYTES)));
  typedef T Unaligned __attribute__((vector_size(VECTOR_BYTES), aligned(sizeof(T))));
};
// In place of a real type, it gives a single lane: for one problem, which would leave the others idle.
template <class T>
struct Alone;
template <class T>
struct Lanes<Alone<T>> {
  typedef T Real, Vector;
};
template <class T>
using Real = typename Lanes<T>::Real;
template <class T>
using Vector = typename Lanes<T>::Vector;
template <class T>
constexpr int LANES = sizeof(Vector<T>) / sizeof(Real<T>);

template <class T>
INLINE Vector<T> splat(T x) {
  return x - Vector<T>{};
}

template <class T>
INLINE Real<T> lane_of(const Vector<T>& x, [[maybe_unused]] int lane) {
  if constexpr (LANES<T> == 1) return x;
  else return x[lane];
}

template <class T>
INLINE void set_lane(Vector<T>& x, [[maybe_unused]] int lane, Real<T> value) {
  if constexpr (LANES<T> == 1) x = value;
  else x[lane] = value;
}

// `read` and `write` need no alignment.
template <class T>
INLINE Vector<T> read(const T* from) {
  return *reinterpret_cast<const typename Lanes<T>::Unaligned*>(from);
}

template <class T>
INLINE void write(T* to, Vector<T> x) {
  *reinterpret_cast<typename Lanes<T>::Unaligned*>(to) = x;
}

template <class V>
INLINE V larger(V a, V b) {
  return a > b ? a : b;
}

template <class V>
INLINE V smaller(V a, V b) {
  return a < b ? a : b;
}

template <class T>
INLINE T total_of(Vector<T> x) {
  T total = 0;
  UNROLL for (int lane = 0; lane < LANES<T>; lane++) total += x[lane];
  return total;
}

template <class Mask>
INLINE bool any(Mask mask) {
  auto found = mask[0];
  for (unsigned lane = 1; lane < sizeof(mask) / sizeof(found); lane++) found |= mask[lane];
  return found;
}

INLINE bool any(bool flag) { return flag; }

// Lane i of the result is lane Rule::at(i) of `a` and `b` end to end.
template <class Rule, class V, size_t... lane>
INLINE V shuffle(V a, V b, std::index_sequence<lane...>) {
#ifdef __clang__
  return __builtin_shufflevector(a, b, Rule::at(lane)...);
#else
  return __builtin_shuffle(a, b, decltype(a < b){Rule::at(lane)...});
#endif
}

inline Index ceil_div(Index a, Index b) { return (a + b - 1) / b; }

// A tensor, as library.py describes it. Strides count real numbers, and are 0 where an axis broadcasts.
struct Array {
  Index address, size[6], stride[6];

  explicit operator bool() const { return address != 0; }
  template <class T>
  T* at(Index a = 0, Index b = 0, Index c = 0, Index d = 0, Index e = 0) const {
    return reinterpret_cast<T*>(address) + a * stride[0] + b * stride[1] + c * stride[2] + d * stride[3] +
           e * stride[4];
  }
};

// One block a thread, kept between calls unless it is large: fresh pages cost more than a small kernel.
class Scratch {
 public:
  ~Scratch() { std::free(block); }
  void* reserve(size_t bytes) {
    if (bytes > capacity) {
      std::free(block);
      block = std::aligned_alloc(64, (bytes + 63) / 64 * 64);
      capacity = block ? bytes : 0;
    }
    return block;
  }
  void trim() {
    if (capacity <= size_t(32) << 20) return;
    std::free(block);
    block = nullptr, capacity = 0;
  }

 private:
  void* block = nullptr;
  size_t capacity = 0;
};
inline thread_local Scratch scratch;

// Denormal numbers slow an x86 core many times over, so kernels take them as zero.
struct FlushDenormals {
#ifdef __SSE__
  unsigned saved = _mm_getcsr();
  FlushDenormals() { _mm_setcsr(saved | 0x8040); }
  ~FlushDenormals() { _mm_setcsr(saved); }
#endif
};

// Calls work(task, memory) for each task, on OpenMP's threads, which are torch's own.
template <class Work>
int parallel(Index tasks, int threads, size_t bytes, Work work) {
  int failed = 0;
  threads = tasks > 1 ? threads : 1;
#pragma omp parallel num_threads(threads) reduction(| : failed)
  {
    [[maybe_unused]] FlushDenormals flush;
#pragma omp for schedule(dynamic)
    for (Index task = 0; task < tasks; task++) {
      void* memory = scratch.reserve(bytes + 64);
      if (memory) work(task, memory);
      else failed = 1;
    }
    scratch.trim();
  }
  return failed;
}
