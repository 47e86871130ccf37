// Between tones and coefficients: many rows times one small real table. native/projection.py explains it.
#include "cells.h"
#include "products.h"

namespace projection {

enum { X, TABLE, RESULT };
enum { RANK_IN, RANK_OUT };

// All are contiguous, and a row of TABLE is whole vectors.
template <class T>
int project(const Array* arrays, const Index* options, int threads) {
  const Index rows = arrays[X].size[0], inner = arrays[TABLE].size[0], count = arrays[TABLE].size[1] / LANES<T>;
  const Index length = arrays[X].size[1], width = arrays[RESULT].size[1], rank = options[RANK_OUT], share = 24;
  const size_t bytes = share * (count * VECTOR_BYTES + inner * sizeof(T));

  return parallel(ceil_div(rows, share), threads, bytes, [&](Index task, void* memory) {
    const Index first = task * share, height = std::min(share, rows - first);
    Vector<T>* sums = static_cast<Vector<T>*>(memory);
    Scalars<T> x{arrays[X].at<T>(first), length};
    if (options[RANK_IN]) {
      T* folded = reinterpret_cast<T*>(sums + share * count);
      const Index total = height * inner;
      Index i = 0;
      for (const Cells<T> all{0, 0, 0, LANES<T>}; i + LANES<T> <= total; i += LANES<T>) {
        const Complex<T> value = all.complex(x.data + 2 * i, 2);
        write(folded + i, value.re + value.im);
      }
      for (; i < total; i++) folded[i] = x.data[2 * i] + x.data[2 * i + 1];
      x = {folded, inner};
    }
    std::fill_n(sums, height * count, Vector<T>{});
    add_product<T>(sums, x, arrays[TABLE].at<Vector<T>>(), height, inner, count);
    for (Index row = 0; row < height; row++) {
      const T* __restrict from = reinterpret_cast<T*>(sums + row * count);
      T* __restrict to = arrays[RESULT].at<T>(first + row);
      if (rank == 0) std::memcpy(to, from, width * sizeof(T));
      for (Index p = 0; p < rank; p++)
        for (Index q = 0; q <= p; q++) {
          const T lower = from[p * rank + q] / 2, upper = from[q * rank + p] / 2;
          T *below = to + 2 * (p * rank + q), *above = to + 2 * (q * rank + p);
          below[0] = above[0] = lower + upper, below[1] = lower - upper, above[1] = upper - lower;
        }
    }
  });
}
KERNEL(project)

}  // namespace projection
