// Work on each cell of a grid, with neighbouring tones in the lanes.
// Tensors are [frame, block, tone] or [frame, block, i, j, tone], and outputs have their tones contiguous.
#pragma once

#include "complex.h"
#include "functions.h"

template <int first>
struct EveryOther {
  static constexpr int at(int lane) { return 2 * lane + first; }
};

template <int first, int lanes>
struct Alternate {
  static constexpr int at(int lane) { return first + lane / 2 + lane % 2 * lanes; }
};

template <class T>
struct Cells {
  Index frame, block, tone, count;
  static constexpr std::make_index_sequence<LANES<T>> each{};

  INLINE Vector<T> real(const T* from, Index stride) const {
    if (stride == 0) return splat(*from);
    return LIKELY(stride == 1 && count == LANES<T>) ? read(from) : gather(from, stride, count);
  }
  INLINE Vector<T> real(const Array& a) const { return real(a.at<T>(frame, block, tone), a.stride[2]); }
  INLINE Vector<T> real(const Array& a, Index i, Index j) const {
    return real(a.at<T>(frame, block, i, j, tone), a.stride[4]);
  }
  INLINE Complex<T> complex(const Array& a, Index i, Index j) const {
    return complex(a.at<T>(frame, block, i, j, tone), a.stride[4]);
  }
  INLINE Complex<T> complex(const T* from, Index stride) const {
    if (!LIKELY(stride == 2 && count == LANES<T>)) return {gather(from, stride, count), gather(from + 1, stride, count)};
    const Vector<T> low = read(from), high = read(from + LANES<T>);
    return {shuffle<EveryOther<0>>(low, high, each), shuffle<EveryOther<1>>(low, high, each)};
  }

  INLINE void store(T* to, Vector<T> x) const { LIKELY(count == LANES<T>) ? write(to, x) : scatter(to, 1, count, x); }
  INLINE void store(const Array& a, Vector<T> x) const { store(a.at<T>(frame, block, tone), x); }
  INLINE void store(const Array& a, Index i, Index j, Vector<T> x) const { store(a.at<T>(frame, block, i, j, tone), x); }
  INLINE void store(const Array& a, Index i, Index j, Complex<T> x) const {
    T* to = a.at<T>(frame, block, i, j, tone);
    if (!LIKELY(count == LANES<T>)) return scatter(to, 2, count, x.re), scatter(to + 1, 2, count, x.im);
    write(to, shuffle<Alternate<0, LANES<T>>>(x.re, x.im, each));
    write(to + LANES<T>, shuffle<Alternate<LANES<T> / 2, LANES<T>>>(x.re, x.im, each));
  }

 private:
  // Inline, since a call would spill every vector register. Lanes past the last tone repeat it.
  INLINE static Vector<T> gather(const T* from, Index stride, Index count) {
    T lanes[LANES<T>];
    _Pragma("GCC unroll 1") for (Index lane = 0; lane < LANES<T>; from += ++lane < count ? stride : 0) lanes[lane] = *from;
    return read(lanes);
  }
  INLINE static void scatter(T* to, Index stride, Index count, Vector<T> x) {
    asm("" : "+r"(stride));  // or the loop becomes a call of memcpy
    for (int lane = 0; lane < count; lane++) to[lane * stride] = x[lane];
  }
};

// Flattening makes a copy of `work` for whole vectors, which tests for no tail.
template <class T, class Work>
__attribute__((flatten)) void for_row(Index frame, Index block, Index tones, Work work) {
  Index tone = 0;
  for (; tone + LANES<T> <= tones; tone += LANES<T>) work(Cells<T>{frame, block, tone, LANES<T>});
  if (tone < tones) work(Cells<T>{frame, block, tone, tones - tone});
}

// Calls work(cells, memory) over the grid of `like` [frame, block, i, j, tone], with room for so many `vectors`.
template <class T, class Work>
int for_all_cells(const Array& like, int threads, Index vectors, Work work) {
  const Index blocks = like.size[1], tones = like.size[4], rows = like.size[0] * blocks, share = ceil_div(2048, tones);
  return parallel(ceil_div(rows, share), threads, vectors * VECTOR_BYTES, [&](Index task, void* memory) {
    for (Index row = task * share; row < std::min(rows, (task + 1) * share); row++)
      for_row<T>(row / blocks, row % blocks, tones, [&](const Cells<T>& cells) { work(cells, static_cast<Vector<T>*>(memory)); });
  });
}
