// Between tones and coefficients: many rows times one small real table. native/projection.py explains it.
#include "cells.h"
#include "products.h"

namespace projection {

enum { X, TABLE, AMPLITUDES, RESULT };
enum { RANK_IN, RANK_OUT, ROWS, LENGTH, WIDTH };  // the last two count the real numbers in a row of X and of RESULT

// Re A + Im A of so many complex numbers.
template <class T>
void fold(T* to, const T* from, Index total) {
  Index i = 0;
  for (const Cells<T> all{0, 0, 0, LANES<T>}; i + LANES<T> <= total; i += LANES<T>) {
    const Complex<T> value = all.complex(from + 2 * i, 2);
    write(to + i, value.re + value.im);
  }
  for (; i < total; i++) to[i] = from[2 * i] + from[2 * i + 1];
}

template <class T>
void unfold(T* __restrict to, const T* __restrict from, Index rank) {
  for (Index p = 0; p < rank; p++)
    for (Index q = 0; q <= p; q++) {
      const T lower = from[p * rank + q] / 2, upper = from[q * rank + p] / 2;
      T *below = to + 2 * (p * rank + q), *above = to + 2 * (q * rank + p);
      below[0] = above[0] = lower + upper, below[1] = lower - upper, above[1] = upper - lower;
    }
}

// `to` = scale·a·b over so many real numbers, or that added to it.
template <bool add, class T>
INLINE void scaled_product(T* to, T scale, const T* a, const T* b, Index total) {
  Index i = 0;
  for (; i + LANES<T> <= total; i += LANES<T>) write(to + i, scale * read(a + i) * read(b + i) + (add ? read(to + i) : Vector<T>{}));
  for (; i < total; i++) to[i] = scale * a[i] * b[i] + (add ? to[i] : 0);
}

// The lags t[l] = Σ s[p]·s[q]·A[p, q] over q − p = l, those below 0 conjugated and added. `paired` is s with
// each value twice, and `both` has room for the lags from −rank to rank.
template <class T>
void to_lags(T* lags, const T* matrix, const T* paired, Index rank, T* both) {
  T* zero = std::fill_n(both, 4 * rank, T(0)) - 2 * rank;
  for (Index p = 0; p < rank; p++) scaled_product<true>(zero - 2 * p, paired[2 * p], paired, matrix + 2 * p * rank, 2 * rank);
  lags[0] = zero[0], lags[1] = 0;
  for (Index l = 2; l < 2 * rank; l += 2) lags[l] = zero[l] + zero[-l], lags[l + 1] = zero[l + 1] - zero[1 - l];
}

template <class T>
void from_lags(T* matrix, const T* lags, const T* paired, Index rank, T* both) {
  T* zero = both + 2 * rank;
  for (Index l = 0; l < 2 * rank; l += 2) zero[l] = zero[-l] = lags[l], zero[l + 1] = lags[l + 1], zero[1 - l] = -lags[l + 1];
  zero[1] = 0;
  for (Index p = 0; p < rank; p++) scaled_product<false>(matrix + 2 * p * rank, paired[2 * p], paired, zero - 2 * p, 2 * rank);
}

// All but AMPLITUDES are contiguous, and a row of TABLE is whole vectors.
template <class T>
int project(const Array* arrays, const Index* options, int threads) {
  const Index rows = options[ROWS], inner = arrays[TABLE].size[0], count = arrays[TABLE].size[1] / LANES<T>;
  const Index length = options[LENGTH], width = options[WIDTH], share = 24;
  const Index rank = std::max(options[RANK_IN], options[RANK_OUT]);
  const bool by_lag(arrays[AMPLITUDES]);
  const size_t bytes = share * (count * VECTOR_BYTES + inner * sizeof(T)) + 6 * rank * sizeof(T);

  return parallel(ceil_div(rows, share), threads, bytes, [&](Index task, void* memory) {
    const Index first = task * share, height = std::min(share, rows - first);
    Vector<T>* sums = static_cast<Vector<T>*>(memory);
    T *folded = reinterpret_cast<T*>(sums + share * count), *paired = folded + share * inner, *spare = paired + 2 * rank;
    for (Index i = 0; by_lag && i < 2 * rank; i++) paired[i] = *arrays[AMPLITUDES].at<T>(i / 2);
    Scalars<T> x{arrays[X].at<T>() + first * length, length};
    if (options[RANK_IN]) {
      if (!by_lag) fold(folded, x.data, height * inner);
      for (Index row = 0; by_lag && row < height; row++) to_lags(folded + row * inner, x.data + row * length, paired, rank, spare);
      x = {folded, inner};
    }
    std::fill_n(sums, height * count, Vector<T>{});
    add_product<T>(sums, x, arrays[TABLE].at<Vector<T>>(), height, inner, count);
    for (Index row = 0; row < height; row++) {
      const T* from = reinterpret_cast<T*>(sums + row * count);
      T* to = arrays[RESULT].at<T>() + (first + row) * width;
      if (!options[RANK_OUT]) std::memcpy(to, from, width * sizeof(T));
      else if (by_lag) from_lags(to, from, paired, rank, spare);
      else unfold(to, from, rank);
    }
  });
}
KERNEL(project)

}  // namespace projection
