// Moves matrices between tensors [frame, step, row, column] and the lanes.
#pragma once

#include "matrices.h"

// Each lane takes `depth` frames, which share a covariance and become further columns of its mean.
template <class T>
struct Frames {
  Index first, depth, total;

  // Frames that share a covariance are spread over as few tasks as keep every thread busy.
  static Index depth_for(bool shared, Index total, Index states, Index columns, int threads) {
    if (!shared) return 1;
    Index deepest = ceil_div(std::max<Index>(8 * states, 64), columns);
    return ceil_div(total, LANES<T> * threads * ceil_div(total, LANES<T> * threads * deepest));
  }
  Index frame(int lane, Index layer = 0) const { return first + layer * LANES<T> + lane; }

  // Lanes past the last frame repeat it.
  void load(Matrix<T> to, const Array& from, Index t, bool lower = false, Index layer = 0) const {
    const Real<T>* source[LANES<T>];
    for (int lane = 0; lane < LANES<T>; lane++) source[lane] = from.at<Real<T>>(std::min(frame(lane, layer), total - 1), t);
    const Index down = from.stride[2], across = from.stride[3];
    for (Index i = 0; i < to.rows; i++)
      for (Index j = 0, end = lower ? i + 1 : to.columns; j < end; j++) {
        Complex<T> value{};
        const Index at = i * down + j * across;
        UNROLL for (int lane = 0; lane < LANES<T>; lane++) value.set(lane, source[lane][at], source[lane][at + 1]);
        to(i, j) = value;
      }
  }
  // `to` is contiguous. It may hold fewer frames: a shared covariance is stored once.
  void store(const Array& to, Index t, Matrix<T> from, Index layer = 0) const {
    for (int lane = 0; lane < LANES<T> && frame(lane, layer) < to.size[0]; lane++) {
      Real<T>* out = to.at<Real<T>>(frame(lane, layer), t);
      for (Index i = 0; i < from.rows; i++)
        for (Index j = 0; j < from.columns; j++) *out++ = lane_of<T>(from(i, j).re, lane), *out++ = lane_of<T>(from(i, j).im, lane);
    }
  }
  void load_columns(Matrix<T> to, const Array& from, Index t) const {
    const Index width = to.columns / depth;
    for (Index layer = 0; layer < depth; layer++) load(to.block(0, layer * width, to.rows, width), from, t, false, layer);
  }
  void store_columns(const Array& to, Index t, Matrix<T> from) const {
    const Index width = from.columns / depth;
    for (Index layer = 0; layer < depth; layer++) store(to, t, from.block(0, layer * width, from.rows, width), layer);
  }
};

// Runs a `Recursion` on so many `states`, which takes its matrices from an arena, on every frame of `information`.
template <template <class> class Recursion, class T>
int for_all_frames(const Array* arrays, const Index* options, int threads, const Array& information, Index states, bool shared) {
  const Index total = information.size[0];
  if constexpr (LANES<T> > 1)
    if (total == 1 && states <= MOST_STATES_ALONE)
      return for_all_frames<Recursion, Alone<T>>(arrays, options, 1, information, states, false);
  const Index depth = Frames<T>::depth_for(shared, total, information.size[2], information.size[3], threads);
  Arena<T> needed;
  Recursion<T>(arrays, options, {0, depth, total}, needed);
  return parallel(ceil_div(total, depth * LANES<T>), threads, needed.bytes, [&](Index task, void* memory) {
    Arena<T> arena{memory};
    Recursion<T>(arrays, options, {task * depth * LANES<T>, depth, total}, arena).run();
  });
}
