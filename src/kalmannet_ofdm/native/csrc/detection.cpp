// The detectors of phy/detection/equalisers.py, which explains them. Scores are base-2 logarithms.
#include "cells.h"

namespace detection {

enum { Y, CHANNEL, NOISE, PRIOR, TABLE, GENERATORS, MEAN, ENERGY, COHERENT, LLR };
enum { BITS, HARD };

template <class T>
INLINE Vector<T> peak_of(const Vector<T>* scores, Index count, Index stride) {
  Vector<T> peak = scores[0];
  for (Index i = 1; i < count; i++) peak = larger(peak, scores[i * stride]);
  return peak;
}

template <class T>
INLINE Vector<T> weight_of(Vector<T> score, Vector<T> peak) {
  return power_of_two(at_least(score - peak, T(-55)));
}

template <class T>
INLINE Vector<T> log_sum(const Vector<T>* scores, Index count, Index stride) {
  const Vector<T> peak = peak_of<T>(scores, count, stride);
  Vector<T> sum{};
  for (Index i = 0; i < count; i++) sum += weight_of<T>(scores[i * stride], peak);
  return peak + logarithm(sum) * T(LOG2_E);
}

// Exact LLRs from the scores of all labels: each half of the bits is summed out of the other, and so on.
template <class T>
void bit_llr(const Vector<T>* scores, Index bits, Vector<T>* llr, Vector<T>* spare) {
  if (bits == 1) return void(*llr = (scores[1] - scores[0]) * T(LN_2));
  const Index leading = bits / 2, rows = Index(1) << leading, columns = Index(1) << (bits - leading);
  for (Index i = 0; i < rows; i++) spare[i] = log_sum<T>(scores + i * columns, columns, 1);
  bit_llr<T>(spare, leading, llr, spare + rows);
  for (Index j = 0; j < columns; j++) spare[j] = log_sum<T>(scores + j, rows, columns);
  bit_llr<T>(spare, bits - leading, llr + leading, spare + columns);
}

// The posterior over 2^bits labels. `place` gives each bit's indices in the tensors of LLRs.
template <class T>
struct Labels {
  const Array* arrays;
  const Index bits, count;
  const bool hard;
  Vector<T>*scores, *prior, *llr, *spare;

  static Index vectors(Index bits) { return (Index(3) << bits) + 2 * bits; }
  Labels(const Array* arrays, const Index* options, Vector<T>* memory)
      : arrays(arrays), bits(options[BITS]), count(Index(1) << bits), hard(options[HARD]), scores(memory),
        prior(scores + count), llr(prior + bits), spare(llr + bits) {}

  // Turns `scores` into weights, stores the extrinsic LLRs, and returns 1 over the weights' sum.
  template <class Place>
  INLINE Vector<T> weigh(const Cells<T>& cells, Place place) const {
    if (arrays[PRIOR]) {
      spare[0] = Vector<T>{};
      for (Index bit = bits - 1, done = 1; bit >= 0; bit--, done *= 2) {
        prior[bit] = cells.real(arrays[PRIOR], place(bit).first, place(bit).second);
        for (Index i = 0; i < done; i++) spare[done + i] = spare[i] + prior[bit] * T(LOG2_E);
      }
      for (Index i = 0; i < count; i++) scores[i] += spare[i];
    }
    if (arrays[LLR]) {
      bit_llr<T>(scores, bits, llr, spare);
      for (Index bit = 0; bit < bits; bit++)
        cells.store(arrays[LLR], place(bit).first, place(bit).second, arrays[PRIOR] ? llr[bit] - prior[bit] : llr[bit]);
    }
    const Vector<T> peak = peak_of<T>(scores, count, 1);
    Vector<T> sum{};
    if (hard)
      for (Index i = 0; i < count; i++) sum += scores[i] = scores[i] == peak ? 1 - sum : Vector<T>{};
    else
      for (Index i = 0; i < count; i++) sum += scores[i] = weight_of<T>(scores[i], peak);
    return 1 / sum;
  }
};

// TABLE holds the levels [label, axis, symbol, block, tone], and GENERATORS the code [axis, symbol, slot·tx].
template <class T>
int combine(const Array* arrays, const Index* options, int threads) {
  const Array &table = arrays[TABLE], &code = arrays[GENERATORS];
  const Index rx = arrays[Y].size[2], slots = arrays[Y].size[3], tx = arrays[CHANNEL].size[3], entries = slots * tx;
  const Index count = table.size[0], axes = code.size[0], symbols = code.size[1];
  const T share = T(slots) / T(symbols * tx), scale = std::sqrt(share);
  const Index vectors = 4 * entries + count + Labels<T>::vectors(options[BITS]);

  return for_all_cells<T>(arrays[MEAN], threads, vectors, [&](const Cells<T>& cells, Vector<T>* memory) {
    Vector<T>*product = memory, *sent = product + 2 * entries, *levels = sent + 2 * entries;  // [entry, axis]
    const Labels<T> labels(arrays, options, levels + count);
    Vector<T> power{}, energy{}, coherent{};
    for (Index slot = 0, k = 0; slot < slots; slot++)
      for (Index j = 0; j < tx; j++, k += 2) {
        Complex<T> sum{};
        for (Index i = 0; i < rx; i++) {
          const Complex<T> h = cells.complex(arrays[CHANNEL], i, j);
          sum.add_conj(cells.complex(arrays[Y], i, slot), h);
          if (slot == 0) power += h.abs2();
        }
        product[k] = sum.re, product[k + 1] = sum.im, sent[k] = sent[k + 1] = Vector<T>{};
      }
    const Vector<T> weight = T(LOG2_E) / cells.real(arrays[NOISE]), gain = power * weight * share;

    for (Index axis = 0; axis < axes; axis++)
      for (Index symbol = 0; symbol < symbols; symbol++) {
        const T* generator = code.at<T>(axis, symbol);
        Vector<T> matched{}, mean{}, square{};
        for (Index k = 0; k < entries; k++) matched += product[2 * k + axis] * generator[k * code.stride[2]];
        matched *= weight * (2 * scale);
        const T* level = table.at<T>(0, axis, symbol, cells.block, cells.tone);
        for (Index i = 0; i < count; i++) {
          levels[i] = cells.real(level + i * table.stride[0], table.stride[4]);
          labels.scores[i] = levels[i] * (matched - levels[i] * gain);
        }
        const Vector<T> norm = labels.weigh(cells, [=](Index bit) { return std::pair(bit * axes + axis, symbol); });
        for (Index i = 0; i < count; i++) {
          const Vector<T> part = labels.scores[i] * levels[i];
          mean += part, square += part * levels[i];
        }
        mean *= norm, energy += square * norm, coherent += mean * mean;
        for (Index k = 0; k < entries; k++) sent[2 * k + axis] += mean * (scale * generator[k * code.stride[2]]);
      }
    for (Index slot = 0, k = 0; slot < slots; slot++)
      for (Index j = 0; j < tx; j++, k += 2) cells.store(arrays[MEAN], slot, j, Complex<T>{sent[k], sent[k + 1]});
    cells.store(arrays[ENERGY], 0, 0, energy * share), cells.store(arrays[COHERENT], 0, 0, coherent * share);
  });
}
KERNEL(combine)

// TABLE [real or imaginary part of (x, x*·xᵀ), label] is contiguous. Hermitian twins are visited once.
template <class T>
int search(const Array* arrays, const Index* options, int threads) {
  const Index rx = arrays[Y].size[2], tx = arrays[CHANNEL].size[3], width = tx + tx * tx;
  const Index count = Index(1) << options[BITS], vectors = 2 * tx * (rx + 1) + Labels<T>::vectors(options[BITS]);
  const T* table = arrays[TABLE].at<T>();

  return for_all_cells<T>(arrays[MEAN], threads, vectors, [&](const Cells<T>& cells, Vector<T>* memory) {
    Complex<T>*h = reinterpret_cast<Complex<T>*>(memory), *mean = h + rx * tx;
    const Labels<T> labels(arrays, options, memory + 2 * tx * (rx + 1));
    Vector<T>* __restrict scores = labels.scores;
    const Vector<T> weight = T(LOG2_E) / cells.real(arrays[NOISE]);
    auto add_scores = [&](Index row, Complex<T> natural) __attribute__((always_inline)) {
      const T *re = table + row * count, *im = re + width * count;
      for (Index i = 0; i < count; i++) scores[i] = scores[i] + natural.re * re[i] + natural.im * im[i];
    };
    auto moment = [&](Index row) __attribute__((always_inline)) {
      const T *re = table + row * count, *im = re + width * count;
      Complex<T> sum[4] = {};
      for (Index i = 0; i < count; i += 4)
        UNROLL for (int k = 0; k < 4; k++) sum[k].re += scores[i + k] * re[i + k], sum[k].im += scores[i + k] * im[i + k];
      return sum[0] + sum[1] + sum[2] + sum[3];
    };

    std::fill_n(scores, count, Vector<T>{});
    for (Index j = 0; j < tx; j++) {
      Complex<T> matched{};
      for (Index i = 0; i < rx; i++)
        matched.add_conj(cells.complex(arrays[Y], i, 0), h[j * rx + i] = cells.complex(arrays[CHANNEL], i, j));
      add_scores(j, matched * (2 * weight));
      for (Index k = 0; k <= j; k++) {
        Complex<T> gram{};
        for (Index i = 0; i < rx; i++) gram.add_conj(h[j * rx + i], h[k * rx + i]);
        add_scores(tx + j * tx + k, gram * (weight * T(j == k ? -1 : -2)));
      }
    }
    const Vector<T> norm = labels.weigh(cells, [=](Index bit) { return std::pair(bit / tx, bit % tx); });
    for (Index j = 0; j < tx; j++) {
      cells.store(arrays[MEAN], 0, j, mean[j] = moment(j) * norm);
      for (Index k = 0; k <= j; k++) {
        const Complex<T> energy = moment(tx + j * tx + k) * norm, coherent = mean[j].conj() * mean[k];
        cells.store(arrays[ENERGY], k, j, energy.conj()), cells.store(arrays[ENERGY], j, k, energy);
        cells.store(arrays[COHERENT], k, j, coherent.conj()), cells.store(arrays[COHERENT], j, k, coherent);
      }
    }
  });
}
KERNEL(search)

}  // namespace detection
