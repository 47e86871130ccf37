// The block-tridiagonal smoother of kalman/first_order.py, which explains it.
#include "frames.h"

namespace tridiagonal {

enum { ALPHA, PRECISION, INFORMATION, MEAN, COV };
enum { SHARED };

template <class T>
class FirstOrder {
  const Array* arrays;
  const Frames<T> frames;
  const Index steps, n, columns;
  Matrix<T> own, cov, drive;
  History<T> inverses, means;

 public:
  FirstOrder(const Array* arrays, const Index*, Frames<T> frames, Arena<T>& arena)
      : arrays(arrays), frames(frames), steps(arrays[INFORMATION].size[1]), n(arrays[INFORMATION].size[2]),
        columns(arrays[INFORMATION].size[3] * frames.depth) {
    own = arena.matrix(n, n), cov = arena.matrix(n, n), drive = arena.matrix(n, columns);
    inverses = arena.history(steps, n, n), means = arena.history(steps, n, columns);
  }

  void run() {
    const Real<T>* value = arrays[ALPHA].template at<Real<T>>();
    const Complex<T> alpha{Vector<T>{} + value[0], Vector<T>{} + value[1]};
    const Vector<T> memory = alpha.abs2();
    const Complex<T> coupling = alpha * (1 / (1 - memory));
    const Vector<T> pull = coupling.abs2();

    for (Index t = 0; t < steps; t++) {
      frames.load(own, arrays[PRECISION], t, true), frames.load_columns(drive, arrays[INFORMATION], t);
      const Real<T> neighbours = (t > 0) + (t < steps - 1);
      for (Index i = 0; i < n; i++) own(i, i).re += 1 + neighbours * memory / (1 - memory);
      if (t > 0) {
        const Matrix<T> inverse = inverses[t - 1], mean = means[t - 1];
        for (Index i = 0; i < n; i++) {
          for (Index j = 0; j <= i; j++) own(i, j) = own(i, j) - inverse(i, j) * pull;
          for (Index j = 0; j < columns; j++) drive(i, j).add(coupling, mean(i, j));
        }
      }
      invert_hermitian(own, inverses[t]);
      multiply<SET>(means[t], inverses[t], drive);
    }

    for (Index t = steps - 1; t >= 0; t--) {
      const Matrix<T> inverse = inverses[t];
      if (t < steps - 1) {
        drive.fill([=, later = means[t + 1]](Index i, Index j) { return coupling.conj() * later(i, j); });
        multiply<ADD>(means[t], inverse, drive);
      }
      frames.store_columns(arrays[MEAN], t, means[t]);
      if (!arrays[COV]) continue;
      if (t < steps - 1) {
        multiply<SET>(own, inverse, cov), multiply<SET>(cov, own, inverse, true);
        cov.fill_hermitian([=, spread = cov](Index i, Index j) { return inverse(i, j) + spread(i, j) * pull; });
      } else {
        cov.copy(inverse);
      }
      frames.store(arrays[COV], t, cov);
    }
  }
};

template <class T>
int first_order(const Array* arrays, const Index* options, int threads) {
  return for_all_frames<FirstOrder, T>(arrays, options, threads, arrays[INFORMATION], arrays[INFORMATION].size[2], options[SHARED]);
}
KERNEL(first_order)

}  // namespace tridiagonal
