// Products of real matrices, with the columns of the result in the lanes.
#pragma once

#include "lanes.h"

// Real numbers, each of which multiplies whole vectors.
template <class T>
struct Scalars {
  const T* data;
  Index down, across = 1;
};

template <int HEIGHT, int WIDTH, class T>
INLINE void add_tile(Vector<T>* c, Scalars<T> a, const Vector<T>* b, Index inner, Index count) {
  Vector<T> sum[HEIGHT][WIDTH];
  UNROLL for (int i = 0; i < HEIGHT; i++)
    UNROLL for (int j = 0; j < WIDTH; j++) sum[i][j] = c[i * count + j];
  for (Index k = 0; k < inner; k++, a.data += a.across, b += count)
    UNROLL for (int i = 0; i < HEIGHT; i++)
      UNROLL for (int j = 0; j < WIDTH; j++) sum[i][j] += a.data[i * a.down] * b[j];
  UNROLL for (int i = 0; i < HEIGHT; i++)
    UNROLL for (int j = 0; j < WIDTH; j++) c[i * count + j] = sum[i][j];
}

template <int HEIGHT, int WIDTH, class T>
INLINE void add_strip(Vector<T>* c, Scalars<T> a, const Vector<T>* b, Index rows, Index inner, Index count) {
  for (; rows >= HEIGHT; rows -= HEIGHT, c += HEIGHT * count, a.data += HEIGHT * a.down)
    add_tile<HEIGHT, WIDTH>(c, a, b, inner, count);
  if constexpr (HEIGHT > 1) add_strip<HEIGHT / 2, WIDTH>(c, a, b, rows, inner, count);
}

// C += A·B for A [rows, inner], where a row of B or C is `count` vectors.
template <class T>
__attribute__((noinline)) void add_product(Vector<T>* c, Scalars<T> a, const Vector<T>* b, Index rows, Index inner, Index count) {
  Index j = 0;
  for (; j + 3 <= count && j + 4 != count; j += 3) add_strip<4, 3>(c + j, a, b + j, rows, inner, count);
  for (; j + 2 <= count; j += 2) add_strip<6, 2>(c + j, a, b + j, rows, inner, count);
  if (j < count) add_strip<6, 1>(c + j, a, b + j, rows, inner, count);
}
