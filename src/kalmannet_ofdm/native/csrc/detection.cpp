// The detectors of phy/detection/{equalisers,pairs}.py, which explain them. Scores are base-2 logarithms.
#include "cells.h"

#define UNROLL4 _Pragma("GCC unroll 4")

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
__attribute__((noinline)) void bit_llr(const Vector<T>* scores, Index bits, Vector<T>* llr, Vector<T>* spare) {
  if (bits == 1) return void(*llr = (scores[1] - scores[0]) * T(LN_2));
  const Index leading = bits / 2, rows = Index(1) << leading, columns = Index(1) << (bits - leading);
  for (Index i = 0; i < rows; i++) spare[i] = log_sum<T>(scores + i * columns, columns, 1);
  bit_llr<T>(spare, leading, llr, spare + rows);
  for (Index j = 0; j < columns; j++) spare[j] = log_sum<T>(scores + j, rows, columns);
  bit_llr<T>(spare, bits - leading, llr + leading, spare + columns);
}

// The posterior over 2^bits labels. `place` gives each bit's indices in the tensors of LLRs.
// A FIXED number of bits lets the compiler unroll the loops of a small constellation.
template <class T, int FIXED = 0>
struct Labels {
  const Array* arrays;
  const Index bits, count;
  const bool hard;
  Vector<T>*scores, *prior, *llr, *spare;

  static Index vectors(Index bits) { return (Index(3) << bits) + 2 * bits; }
  Labels(const Array* arrays, const Index* options, Vector<T>* memory)
      : arrays(arrays), bits(FIXED ? FIXED : options[BITS]), count(Index(1) << bits), hard(options[HARD]), scores(memory),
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
      UNROLL4 for (Index i = 0; i < count; i++) sum += scores[i] = weight_of<T>(scores[i], peak);
    return 1 / sum;
  }
};

// TABLE holds the levels [label, axis, symbol, block, tone], and GENERATORS the code [axis, symbol, slot·tx].
template <class T, int FIXED>
int combine_with(const Array* arrays, const Index* options, int threads) {
  const Array &table = arrays[TABLE], &code = arrays[GENERATORS];
  const Index rx = arrays[Y].size[2], slots = arrays[Y].size[3], tx = arrays[CHANNEL].size[3], entries = slots * tx;
  const Index count = table.size[0], axes = code.size[0], symbols = code.size[1];
  const T share = T(slots) / T(symbols * tx), scale = std::sqrt(share);
  const Index vectors = 4 * entries + count + Labels<T>::vectors(options[BITS]);

  return for_all_cells<T>(arrays[MEAN], threads, vectors, [&](const Cells<T>& cells, Vector<T>* memory) {
    Vector<T>*product = memory, *sent = product + 2 * entries, *levels = sent + 2 * entries;  // [entry, axis]
    const Labels<T, FIXED> labels(arrays, options, levels + count);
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
        UNROLL4 for (Index i = 0; i < labels.count; i++) {
          levels[i] = cells.real(level + i * table.stride[0], table.stride[4]);
          labels.scores[i] = levels[i] * (matched - levels[i] * gain);
        }
        const Vector<T> norm = labels.weigh(cells, [=](Index bit) { return std::pair(bit * axes + axis, symbol); });
        UNROLL4 for (Index i = 0; i < labels.count; i++) {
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

template <class T>
int combine(const Array* arrays, const Index* options, int threads) {
  if constexpr (sizeof(T) == 4)
    if (options[BITS] <= 2) return (options[BITS] == 1 ? combine_with<T, 1> : combine_with<T, 2>)(arrays, options, threads);
  return combine_with<T, 0>(arrays, options, threads);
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

// `PairSearch`, for soft decisions. TABLE holds the levels as for `combine`, and BITS counts those of an axis.
template <class T>
int search_pairs(const Array* arrays, const Index* options, int threads) {
  const Array& table = arrays[TABLE];
  const Index rx = arrays[Y].size[2], bits = options[BITS], count = Index(1) << bits, points = count * count;
  const Index vectors = 10 * count + 4 * points + 6 * bits;

  return for_all_cells<T>(arrays[MEAN], threads, vectors, [&](const Cells<T>& cells, Vector<T>* levels) {
    // `levels` and `alone` are [stream, axis, label], and `prior` is [stream, axis, bit].
    Vector<T>*alone = levels + 4 * count, *spare = alone + 4 * count, *scores = spare + 2 * count;
    Vector<T>*others = scores + points, *squares = others + 2 * points, *prior = squares + points, *llr = prior + 4 * bits;
    const Vector<T> weight = T(LOG2_E) / cells.real(arrays[NOISE]);
    Complex<T> matched[2] = {}, cross{};
    Vector<T> gain[2] = {};
    for (Index i = 0; i < rx; i++) {
      const Complex<T> y = cells.complex(arrays[Y], i, 0);
      const Complex<T> h[2] = {cells.complex(arrays[CHANNEL], i, 0), cells.complex(arrays[CHANNEL], i, 1)};
      UNROLL for (int s = 0; s < 2; s++) matched[s].add_conj(y, h[s]), gain[s] += h[s].abs2();
      cross.add_conj(h[0], h[1]);
    }
    for (Index k = 0; k < 4; k++) {
      const Index stream = k / 2, axis = k % 2;
      const Vector<T> pull = (axis ? matched[stream].im : matched[stream].re) * weight * T(M_SQRT2);
      const T* level = table.at<T>(0, axis, stream, cells.block, cells.tone);
      for (Index bit = 0; bit < bits; bit++)
        prior[k * bits + bit] = arrays[PRIOR] ? cells.real(arrays[PRIOR], 2 * bit + axis, stream) : Vector<T>{};
      for (Index i = 0; i < count; i++) {
        const Vector<T> x = levels[k * count + i] = cells.real(level + i * table.stride[0], table.stride[4]);
        Vector<T> score = x * (pull - x * gain[stream] * weight * T(0.5));
        for (Index bit = 0; bit < bits; bit++)
          if (i >> (bits - 1 - bit) & 1) score += prior[k * bits + bit] * T(LOG2_E);
        alone[k * count + i] = score;
      }
    }

    // Stream 0 comes last, and leaves its scores and the other's moments given each of its symbols.
    for (Index stream = arrays[LLR] ? 1 : 0; stream >= 0; stream--) {
      const Index own = 2 * stream * count, other = 2 * (1 - stream) * count;
      const Complex<T> coupling = (stream ? cross.conj() : cross) * weight;
      for (Index point = 0; point < points; point++) {
        const Index re = own + (point >> bits), im = own + count + (point & (count - 1));
        const Complex<T> leak = Complex<T>{levels[re], levels[im]} * coupling;
        Vector<T> score = alone[re] + alone[im], product = splat(T(1)), square{};
        UNROLL for (int axis = 0; axis < 2; axis++) {
          const Vector<T>*level = levels + other + axis * count, *base = alone + other + axis * count;
          for (Index i = 0; i < count; i++) spare[i] = base[i] - level[i] * (axis ? leak.im : leak.re);
          const Vector<T> peak = peak_of<T>(spare, count, 1);
          Vector<T> sum{}, first{}, second{};
          for (Index i = 0; i < count; i++) {
            const Vector<T> term = weight_of<T>(spare[i], peak), part = term * level[i];
            sum += term, first += part, second += part * level[i];
          }
          const Vector<T> norm = 1 / sum;
          others[2 * point + axis] = first * norm, square += second * norm, score += peak, product *= sum;
        }
        scores[point] = score + logarithm(product) * T(LOG2_E), squares[point] = square;
      }
      if (!arrays[LLR]) break;
      bit_llr<T>(scores, 2 * bits, llr, spare);
      for (Index k = 0; k < 2 * bits; k++)
        cells.store(arrays[LLR], 2 * (k % bits) + k / bits, stream, llr[k] - prior[2 * stream * bits + k]);
    }

    const Vector<T> peak = peak_of<T>(scores, points, 1);
    Complex<T> mean[2] = {}, product{};
    Vector<T> sum{}, power[2] = {};
    for (Index point = 0; point < points; point++) {
      const Vector<T> share = weight_of<T>(scores[point], peak);
      const Complex<T> x{levels[point >> bits], levels[count + (point & (count - 1))]};
      const Complex<T> second = Complex<T>{others[2 * point], others[2 * point + 1]} * share;
      sum += share, mean[0] = mean[0] + x * share, mean[1] = mean[1] + second, product.add_conj(second, x);
      power[0] += x.abs2() * share, power[1] += squares[point] * share;
    }
    const Vector<T> half = T(0.5) / sum, root = T(M_SQRT1_2) / sum;
    UNROLL for (int j = 0; j < 2; j++) mean[j] = mean[j] * root;
    UNROLL for (int j = 0; j < 2; j++) {
      cells.store(arrays[MEAN], 0, j, mean[j]);
      cells.store(arrays[ENERGY], j, j, Complex<T>{power[j] * half, Vector<T>{}});
      cells.store(arrays[ENERGY], j, 1 - j, (j ? product.conj() : product) * half);
      UNROLL for (int k = 0; k < 2; k++) cells.store(arrays[COHERENT], j, k, mean[j].conj() * mean[k]);
    }
  });
}
KERNEL(search_pairs)

}  // namespace detection
