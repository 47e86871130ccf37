// The layers of receivers/learned/ that torch would take through memory many times. A task is one frame.
#include "cells.h"
#include "products.h"

namespace networks {

template <class T>
INLINE Vector<T> silu(Vector<T> x) {
  return x / (1 + power_of_two(at_most(at_least(x * T(-LOG2_E), T(-120)), T(120))));
}

// `Mixer`, with the features in the lanes. X is contiguous.
template <class T>
int mixer(const Array* arrays, const Index* options, int threads) {
  enum { X, LOCAL, LOCAL_BIAS, OVERALL, OVERALL_BIAS, MIX, MIX_BIAS, RESULT };
  const Index frames = arrays[X].size[0], positions = arrays[X].size[1], width = arrays[X].size[2];
  const Index taps = arrays[LOCAL].size[2], dilation = options[0], count = ceil_div(width, LANES<T>);
  const Index padded = count * LANES<T>, layer = width * count, share = ceil_div(1024, positions);
  const Index vectors = (taps + 2) * layer + (5 + 2 * positions) * count;

  return parallel(ceil_div(frames, share), threads, vectors * VECTOR_BYTES, [&](Index task, void* memory) {
    Vector<T>*local = static_cast<Vector<T>*>(memory), *overall = local + taps * layer, *mix = overall + layer;
    Vector<T>*bias = mix + layer, *mix_bias = bias + 2 * count, *mean = mix_bias + count, *common = mean + count;
    Vector<T>*hidden = common + count, *out = hidden + positions * count;
    auto pack = [&](Vector<T>* row, const T* from, Index stride) {
      row[count - 1] = Vector<T>{};
      for (Index o = 0; o < width; o++) reinterpret_cast<T*>(row)[o] = from[o * stride];
    };
    for (Index i = 0; i < width; i++) {
      for (Index tap = 0; tap < taps; tap++)
        pack(local + tap * layer + i * count, arrays[LOCAL].template at<T>(0, i, tap), arrays[LOCAL].stride[0]);
      pack(overall + i * count, arrays[OVERALL].template at<T>(0, i), arrays[OVERALL].stride[0]);
      pack(mix + i * count, arrays[MIX].template at<T>(0, i), arrays[MIX].stride[0]);
    }
    pack(bias, arrays[LOCAL_BIAS].template at<T>(), arrays[LOCAL_BIAS].stride[0]);
    pack(bias + count, arrays[OVERALL_BIAS].template at<T>(), arrays[OVERALL_BIAS].stride[0]);
    pack(mix_bias, arrays[MIX_BIAS].template at<T>(), arrays[MIX_BIAS].stride[0]);

    for (Index frame = task * share; frame < std::min(frames, (task + 1) * share); frame++) {
      const T* x = arrays[X].template at<T>(frame);
      for (Index j = 0; j < count; j++) {
        const Cells<T> cells{0, 0, 0, std::min<Index>(LANES<T>, width - j * LANES<T>)};
        Vector<T> sum{};
        for (Index p = 0; p < positions; p++) {
          const Vector<T> value = cells.real(x + p * width + j * LANES<T>, 1);
          sum += value, out[p * count + j] = value + mix_bias[j];
        }
        mean[j] = sum / T(positions), common[j] = bias[j] + bias[count + j];
      }
      add_product<T>(common, {reinterpret_cast<T*>(mean), 0}, overall, 1, width, count);
      for (Index p = 0; p < positions; p++)
        for (Index j = 0; j < count; j++) hidden[p * count + j] = common[j];
      for (Index tap = 0; tap < taps; tap++) {
        const Index shift = (tap - taps / 2) * dilation, first = std::max<Index>(-shift, 0);
        if (const Index rows = positions - std::abs(shift); rows > 0)
          add_product<T>(hidden + first * count, {x + (first + shift) * width, width}, local + tap * layer, rows, width, count);
      }
      for (Index i = 0; i < positions * count; i++) hidden[i] = silu<T>(hidden[i]);
      add_product<T>(out, {reinterpret_cast<T*>(hidden), padded}, mix, positions, width, count);
      for (Index p = 0; p < positions; p++) std::memcpy(arrays[RESULT].template at<T>(frame, p), out + p * count, width * sizeof(T));
    }
  });
}
KERNEL(mixer)

// The two halves of `ToneNetwork` that visit every cell. Each finds the first hidden layer anew, in stretches of tones.
template <class T>
struct Stretch {
  enum { LOCAL, EMBED, OFFSET };
  static constexpr Index LONGEST = 12;  // vectors
  const Array* arrays;
  Index frame, tone, count;

  Cells<T> cells(Index j) const {
    const Index first = tone + j * LANES<T>;
    return {frame, 0, first, std::min<Index>(LANES<T>, arrays[LOCAL].size[3] - first)};
  }
  static void layer(Vector<T>* out, const Array& weight, const Vector<T>* in, Index count) {
    add_product<T>(out, {weight.at<T>(), weight.stride[0], weight.stride[1]}, in, weight.size[0], weight.size[1], count);
  }
  void embed(Index block, Vector<T>* hidden, Vector<T>* spare) const {
    const Array& local = arrays[LOCAL];
    const Index width = arrays[EMBED].size[0];
    for (Index j = 0; j < count; j++) {
      const Cells<T> at = cells(j);
      const T *from = local.at<T>(0, frame, block, at.tone), *offset = arrays[OFFSET].template at<T>(frame);
      for (Index i = 0; i < local.size[0]; i++) spare[i * count + j] = at.real(from + i * local.stride[0], local.stride[3]);
      for (Index o = 0; o < width; o++) hidden[o * count + j] = splat(offset[o * arrays[OFFSET].stride[1]]);
    }
    layer(hidden, arrays[EMBED], spare, count);
    for (Index i = 0; i < width * count; i++) hidden[i] = at_least(hidden[i], T(0));
  }
  template <class Work>
  static int for_all(const Array* arrays, int threads, Index rows, Work work) {
    const Index total = ceil_div(arrays[LOCAL].size[3], LANES<T>);
    return parallel(arrays[LOCAL].size[1], threads, rows * LONGEST * VECTOR_BYTES, [&](Index frame, void* memory) {
      for (Index j = 0; j < total; j += LONGEST)
        work(Stretch{arrays, frame, j * LANES<T>, std::min(LONGEST, total - j)}, static_cast<Vector<T>*>(memory));
    });
  }
};

// BY_TONE [frame, tone, width] and BY_BLOCK [frame, block, width], which starts at 0, are means of the hidden layer.
template <class T>
int pool_cells(const Array* arrays, const Index*, int threads) {
  enum { LOCAL, EMBED, OFFSET, BY_TONE, BY_BLOCK };
  const Index blocks = arrays[LOCAL].size[2], tones = arrays[LOCAL].size[3], width = arrays[EMBED].size[0];
  return Stretch<T>::for_all(arrays, threads, 2 * width + arrays[LOCAL].size[0], [&](Stretch<T> part, Vector<T>* hidden) {
    const Index count = part.count;
    Vector<T>*sums = hidden + width * count, last{};
    for (int lane = 0; lane < part.cells(count - 1).count; lane++) last[lane] = 1;
    std::fill_n(sums, width * count, Vector<T>{});
    for (Index block = 0; block < blocks; block++) {
      part.embed(block, hidden, sums + width * count);
      T* by_block = arrays[BY_BLOCK].template at<T>(part.frame, block);
      for (Index o = 0; o < width; o++) {
        Vector<T> sum = hidden[(o + 1) * count - 1] * last;
        for (Index j = 0; j < count - 1; j++) sum += hidden[o * count + j];
        by_block[o] += total_of<T>(sum) / T(tones);
      }
      for (Index i = 0; i < width * count; i++) sums[i] += hidden[i] * (1 / T(blocks));
    }
    T* by_tone = arrays[BY_TONE].template at<T>(part.frame, part.tone);
    for (Index k = 0; k < std::min(count * LANES<T>, tones - part.tone); k++)
      for (Index o = 0; o < width; o++) *by_tone++ = reinterpret_cast<T*>(sums + o * count)[k];
  });
}
KERNEL(pool_cells)

template <class T>
int finish_cells(const Array* arrays, const Index*, int threads) {
  enum { LOCAL, EMBED, OFFSET, OWN, BY_TONE, BY_BLOCK, HEAD, BIAS, RESULT };
  const Index blocks = arrays[LOCAL].size[2], width = arrays[EMBED].size[0], outputs = arrays[HEAD].size[0];
  const Index rows = 3 * width + std::max(outputs, arrays[LOCAL].size[0]);
  return Stretch<T>::for_all(arrays, threads, rows, [&](Stretch<T> part, Vector<T>* hidden) {
    const Index count = part.count;
    Vector<T>*by_tone = hidden + width * count, *second = by_tone + width * count, *spare = second + width * count;
    for (Index j = 0; j < count; j++)
      for (Index o = 0; o < width; o++) {
        const Cells<T> at = part.cells(j);
        by_tone[o * count + j] = at.real(arrays[BY_TONE].template at<T>(part.frame, at.tone, o), arrays[BY_TONE].stride[1]);
      }
    for (Index block = 0; block < blocks; block++) {
      part.embed(block, hidden, spare);
      for (Index o = 0; o < width; o++) {
        const T by_block = *arrays[BY_BLOCK].template at<T>(part.frame, block, o);
        for (Index j = 0; j < count; j++) second[o * count + j] = by_tone[o * count + j] + by_block;
      }
      part.layer(second, arrays[OWN], hidden, count);
      for (Index i = 0; i < width * count; i++) second[i] = at_least(second[i], T(0));
      for (Index o = 0; o < outputs; o++) std::fill_n(spare + o * count, count, splat(*arrays[BIAS].template at<T>(o)));
      part.layer(spare, arrays[HEAD], second, count);
      for (Index j = 0; j < count; j++) {
        const Cells<T> at = part.cells(j);
        for (Index o = 0; o < outputs; o++) at.store(arrays[RESULT].template at<T>(o, part.frame, block, at.tone), spare[o * count + j]);
      }
    }
  });
}
KERNEL(finish_cells)

}  // namespace networks
