// The rules of estimation/evidence.py, which explains them, for link matrices that are multiples of I.
#include "cells.h"

namespace evidence {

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

template <class T>
int ep_evidence(const Array* arrays, const Index*, int threads) {
  enum { Y, SENT, ENERGY, COHERENT, NOISE, CHANNEL, VARIANCE, DOUBT, PRECISION, INFORMATION };
  const Index rx = arrays[Y].size[2], slots = arrays[Y].size[3], tx = arrays[SENT].size[3];
  return for_all_cells<T>(arrays[Y], threads, 0, [&](const Cells<T>& cells, Vector<T>*) {
    const Vector<T> noise = cells.real(arrays[NOISE]), variance = cells.real(arrays[VARIANCE]);
    const Vector<T> energy = cells.real(arrays[ENERGY], 0, 0);
    const Vector<T> precision = cells.real(arrays[COHERENT], 0, 0) / (noise + cells.real(arrays[DOUBT]));
    const Vector<T> own = (1 + precision * variance) / (noise + energy * variance), rest = precision - own * energy;
    cells.store(arrays[PRECISION], 0, 0, precision);
    for (Index i = 0; i < rx; i++)
      for (Index j = 0; j < tx; j++) {
        Complex<T> sum{};
        for (Index slot = 0; slot < slots; slot++)
          sum.add_conj(cells.complex(arrays[Y], i, slot), cells.complex(arrays[SENT], slot, j));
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

}  // namespace evidence
