// The rules of estimation/evidence.py, which explains them, for link matrices that are multiples of I.
#include "cells.h"

namespace evidence {

template <class T>
INLINE Complex<T> correlate(const Cells<T>& cells, const Array& sent, const Array& y, Index rx, Index tx) {
  Complex<T> sum{};
  for (Index slot = 0; slot < y.size[3]; slot++) sum.add_conj(cells.complex(y, rx, slot), cells.complex(sent, slot, tx));
  return sum;
}

// Without SENT it is the mean power of Y.
template <class T>
int misfit(const Array* arrays, const Index*, int threads) {
  enum { Y, SENT, CHANNEL, POWER };
  const Index rx = arrays[Y].size[2], slots = arrays[Y].size[3], tx = arrays[SENT].size[3];
  return for_all_cells<T>(arrays[Y], threads, 0, [&](const Cells<T>& cells, Vector<T>*) {
    Vector<T> sum{};
    for (Index i = 0; i < rx; i++)
      for (Index slot = 0; slot < slots; slot++) {
        Complex<T> error = cells.complex(arrays[Y], i, slot);
        for (Index j = 0; j < tx; j++) error.subtract(cells.complex(arrays[SENT], slot, j), cells.complex(arrays[CHANNEL], i, j));
        sum += error.abs2();
      }
    cells.store(arrays[POWER], sum / T(rx * slots));
  });
}
KERNEL(misfit)

// PRECISION has one frame if all frames share it.
template <class T>
int em_evidence(const Array* arrays, const Index*, int threads) {
  enum { Y, SENT, ENERGY, NOISE, PRECISION, INFORMATION };
  const Index rx = arrays[Y].size[2], tx = arrays[SENT].size[3];
  return for_all_cells<T>(arrays[Y], threads, 0, [&](const Cells<T>& cells, Vector<T>*) {
    const Vector<T> weight = 1 / cells.real(arrays[NOISE]);
    if (cells.frame < arrays[PRECISION].size[0]) cells.store(arrays[PRECISION], 0, 0, cells.real(arrays[ENERGY], 0, 0) * weight);
    for (Index i = 0; i < rx; i++)
      for (Index j = 0; j < tx; j++) cells.store(arrays[INFORMATION], i, j, correlate(cells, arrays[SENT], arrays[Y], i, j) * weight);
  });
}
KERNEL(em_evidence)

// Without DOUBT it takes that of `symbol_doubt`.
template <class T>
int ep_evidence(const Array* arrays, const Index*, int threads) {
  enum { Y, SENT, ENERGY, COHERENT, NOISE, CHANNEL, VARIANCE, DOUBT, PRECISION, INFORMATION };
  const Index rx = arrays[Y].size[2], tx = arrays[SENT].size[3];
  return for_all_cells<T>(arrays[Y], threads, 0, [&](const Cells<T>& cells, Vector<T>*) {
    const Vector<T> noise = cells.real(arrays[NOISE]), variance = cells.real(arrays[VARIANCE]);
    const Vector<T> energy = cells.real(arrays[ENERGY], 0, 0), coherent = cells.real(arrays[COHERENT], 0, 0);
    Vector<T> gain{};
    for (Index i = 0; i < rx && !arrays[DOUBT]; i++)
      for (Index j = 0; j < tx; j++) gain += cells.complex(arrays[CHANNEL], i, j).abs2();
    const Vector<T> doubt =
        arrays[DOUBT] ? cells.real(arrays[DOUBT]) : at_least(energy - coherent, T(0)) * (gain * (1 / T(rx * tx)) + variance);
    const Vector<T> precision = coherent / (noise + doubt);
    const Vector<T> own = (1 + precision * variance) / (noise + energy * variance), rest = precision - own * energy;
    cells.store(arrays[PRECISION], 0, 0, precision);
    for (Index i = 0; i < rx; i++)
      for (Index j = 0; j < tx; j++) {
        const Complex<T> sum = correlate(cells, arrays[SENT], arrays[Y], i, j);
        cells.store(arrays[INFORMATION], i, j, sum * own + cells.complex(arrays[CHANNEL], i, j) * rest);
      }
  });
}
KERNEL(ep_evidence)

// COV and PRECISION have one entry for each transmit antenna, or one for all.
template <class T>
int leave_one_out(const Array* arrays, const Index*, int threads) {
  enum { CHANNEL, COV, PRECISION, INFORMATION, CAVITY, VARIANCE };
  const Index rx = arrays[CHANNEL].size[2], tx = arrays[CHANNEL].size[3];
  return for_all_cells<T>(arrays[CHANNEL], threads, 0, [&](const Cells<T>& cells, Vector<T>*) {
    for (Index j = 0; j < tx; j++) {
      const Vector<T> cov = cells.real(arrays[COV], 0, j), precision = cells.real(arrays[PRECISION], 0, j);
      const Vector<T> variance = cov / at_least(1 - cov * precision, T(1e-3)), kept = 1 + variance * precision;
      if (j < arrays[VARIANCE].size[3] && cells.frame < arrays[VARIANCE].size[0]) cells.store(arrays[VARIANCE], 0, j, variance);
      for (Index i = 0; i < rx; i++) {
        const Complex<T> own = cells.complex(arrays[INFORMATION], i, j) * variance;
        cells.store(arrays[CAVITY], i, j, cells.complex(arrays[CHANNEL], i, j) * kept - own);
      }
    }
  });
}
KERNEL(leave_one_out)

// `steadied` of estimation/safeguard.py, in place, for a real precision: one for each transmit antenna, or one for all.
template <class T>
int steady(const Array* arrays, const Index* options, int threads) {
  enum { PRECISION, INFORMATION, ENERGY, NOISE, CHANNEL, VARIANCE, DATA };
  const Array& shape = arrays[CHANNEL];
  const Index rx = shape.size[2], links = arrays[PRECISION].size[3], width = shape.size[3] / links;
  // |g|², the mean over the links that share precision j.
  auto pull = [&](const Cells<T>& cells, Index j, Vector<T> own, Vector<T> lift) {
    Vector<T> power{};
    for (Index i = 0; i < rx; i++)
      for (Index k = j * width; k < (j + 1) * width; k++)
        power += (cells.complex(arrays[INFORMATION], i, k) - cells.complex(arrays[CHANNEL], i, k) * own).abs2();
    return power / (T(rx * width) * lift * lift);
  };
  auto surprise_of = [&](const Cells<T>& cells) {
    Vector<T> sum{};
    for (Index j = 0; j < links; j++) {
      const Vector<T> own = cells.real(arrays[PRECISION], 0, j);
      sum += pull(cells, j, own, 1 + own * cells.real(arrays[VARIANCE])) / (own + T(1e-9));
    }
    return sum * (1 / T(links));
  };

  return parallel(shape.size[0], threads, 0, [&](Index frame, void*) {
    Vector<T> cells_used{}, gross{}, mild{}, worst{};
    for (Index block = 0; block < shape.size[1]; block++)
      for_row<T>(frame, block, shape.size[4], [&](const Cells<T>& cells) {
        Vector<T> surprise = surprise_of(cells), data = cells.real(arrays[DATA], 0, 0);
        for (Index lane = cells.count; lane < LANES<T>; lane++) data[lane] = 0;
        cells_used += data, worst = larger(worst, surprise * data);
        gross += at_most(surprise, T(2000)) * data, mild += at_most(surprise, T(30)) * data;
      });
    const T count = std::max(total_of<T>(cells_used), T(1)), wary = options[0];
    const T first = std::clamp<T>(total_of<T>(gross) / count - 7, 0, 1);
    const T second = wary * std::clamp<T>(4 * (total_of<T>(mild) / count - T(1.65)), 0, 1);
    if (first == 0 && second == 0 && !any(wary * worst > 300)) return;

    for (Index block = 0; block < shape.size[1]; block++)
      for_row<T>(frame, block, shape.size[4], [&](const Cells<T>& cells) {
        const Vector<T> variance = cells.real(arrays[VARIANCE]);
        const Vector<T> share = at_most(at_least(wary * surprise_of(cells) / 300 - 1, first), T(1));
        Vector<T> total = cells.real(arrays[NOISE]);
        for (Index j = 0; j < links; j++) total += cells.real(arrays[ENERGY], 0, j) * variance;
        for (Index j = 0; j < links; j++) {
          const Vector<T> own = cells.real(arrays[PRECISION], 0, j), lift = 1 + own * variance;
          const Vector<T> slope = cells.real(arrays[ENERGY], 0, j) / total;
          const Vector<T> floor = larger(slope * second, smaller(lift * slope, pull(cells, j, own, lift) * T(0.25)) * share);
          const Vector<T> extra = at_least(floor - own, T(0)) * cells.real(arrays[DATA], 0, 0);
          cells.store(arrays[PRECISION], 0, j, own + extra);
          for (Index i = 0; i < rx; i++)
            for (Index k = j * width; k < (j + 1) * width; k++) {
              const Complex<T> more = cells.complex(arrays[CHANNEL], i, k) * extra;
              cells.store(arrays[INFORMATION], i, k, cells.complex(arrays[INFORMATION], i, k) + more);
            }
        }
      });
  });
}
KERNEL(steady)

}  // namespace evidence
