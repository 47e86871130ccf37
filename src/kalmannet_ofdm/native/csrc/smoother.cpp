// The filter and the Bryson-Frazier smoother of kalman/filter.py and kalman/smoother.py, which explain them.
#include "frames.h"

namespace smoother {

enum { TRANSITION, PROCESS_COV, INITIAL_MEAN, INITIAL_COV, PRECISION, INFORMATION, MEAN, COV, LIKELIHOOD, TERMS };
enum { SHARED, SMOOTH };

// x ← F·x, for F = f ⊗ I or the diagonal that a column f holds.
template <class T>
void apply_transition(Matrix<T> f, Matrix<T> x, Matrix<T> spare) {
  if (f.columns == 1) return x.fill([=](Index i, Index j) { return f(f.rows > 1 ? i : 0, 0) * x(i, j); });
  const Index size = x.rows / f.rows;
  for (Index i = 0; i < size; i++) {
    const Matrix<T> lags{&x(i, 0), f.rows, x.columns, size * x.down, x.across};
    const Matrix<T> moved = spare.block(0, 0, f.rows, x.columns);
    multiply<SET>(moved, f, lags);
    lags.copy(moved);
  }
}

// P ← F·P·Fᴴ + Q in one pass, for the commonest F, a 2 × 2 matrix ⊗ I. Q may be absent.
template <class T>
void propagate_pairs(Matrix<T> f, Matrix<T> p, Matrix<T> q) {
  const Index size = p.rows / 2;
  for (Index i = 0; i < size; i++)
    for (Index j = 0; j <= i; j++) {
      Complex<T> half[2][2];
      UNROLL for (int a = 0; a < 2; a++)
        UNROLL for (int b = 0; b < 2; b++) {
          half[a][b] = f(a, 0) * p(i, b * size + j);
          half[a][b].add(f(a, 1), p(size + i, b * size + j));
        }
      UNROLL for (int a = 0; a < 2; a++)
        UNROLL for (int b = 0; b < 2; b++) {
          Complex<T> sum = q.data ? q(a * size + i, b * size + j) : Complex<T>{};
          sum.add_conj(half[a][0], f(b, 0)), sum.add_conj(half[a][1], f(b, 1));
          if (a == b && i == j) sum.im = Vector<T>{};
          p(a * size + i, b * size + j) = sum, p(b * size + j, a * size + i) = sum.conj();
        }
    }
}

// P ← F·P·Fᴴ + Q.
template <class T>
void propagate(Matrix<T> f, Matrix<T> p, Matrix<T> q, Matrix<T> spare) {
  if (f.columns == 2) return propagate_pairs(f, p, q);
  apply_transition(f, p, spare);
  p.fill([=](Index i, Index j) { return p(i, j).conj(); });
  apply_transition(f, p.transposed(), spare);
  p.fill_hermitian([=](Index i, Index j) { return q.data ? p(j, i) + q(i, j) : p(j, i); });
}

template <class T>
class Smoother {
  const Array* arrays;
  const Frames<T> frames;
  const bool smooth, covariance;
  const Index steps, n, r, kept, columns;
  Matrix<T> f, back, q, joint, system, spare, residual, totals, has_evidence;
  History<T> filtered;  // the kept rows of [P | m]
  History<T> solved;    // S·[I | −J·P₁₂ | η − J·m | J], with S = (I + J·P₁₁)⁻¹

 public:
  Smoother(const Array* arrays, const Index* options, Frames<T> frames, Arena<T>& arena)
      : arrays(arrays), frames(frames), smooth(options[SMOOTH]), covariance(arrays[COV]),
        steps(arrays[INFORMATION].size[1]), n(arrays[INITIAL_COV].size[2]), r(arrays[INFORMATION].size[2]),
        kept(arrays[MEAN].size[2]), columns(arrays[INFORMATION].size[3] * frames.depth) {
    const Index height = arrays[TRANSITION].size[2], width = arrays[TRANSITION].size[3];
    f = arena.matrix(height, width), back = arena.matrix(height, width), q = arena.matrix(n, n);
    joint = arena.matrix(n, n + columns), spare = arena.matrix(n, n + columns);
    system = arena.matrix(r, r), residual = arena.matrix(r, columns), totals = arena.matrix(1, columns);
    has_evidence = arena.matrix(1, steps);
    filtered = arena.history(smooth ? steps : 0, kept, n + columns);
    solved = arena.history(smooth ? steps : 1, r, n + columns + r);
  }

  void run() {
    if (steps > 1) frames.load(f, arrays[TRANSITION], 0), frames.load(q, arrays[PROCESS_COV], 0);
    frames.load(cov(), arrays[INITIAL_COV], 0), frames.load_columns(mean(), arrays[INITIAL_MEAN], 0);
    totals.clear();
    for (Index t = 0; t < steps; t++) {
      if (t > 0) propagate(f, cov(), q, spare), apply_transition(f, mean(), spare);
      has_evidence(0, t).re = Vector<T>{} + Real<T>(update(t, solved[smooth ? t : 0]));
      if (smooth) filtered[t].copy(joint);
      else report(t, joint);
    }
    if (arrays[LIKELIHOOD]) report_likelihood();
    if (smooth) sweep_back();
  }

 private:
  // Going back, `joint` holds [Λ | λ].
  Matrix<T> cov() const { return joint.block(0, 0, n, n); }
  Matrix<T> mean() const { return joint.block(0, n, n, columns); }

  // Returns whether any lane had evidence.
  bool update(Index t, Matrix<T> x) {
    const Matrix<T> precision = x.block(0, n + columns, r, r), score = x.block(0, n, r, columns);
    frames.load(precision, arrays[PRECISION], t), frames.load_columns(score, arrays[INFORMATION], t);
    if (!arrays[TERMS] && precision.is_zero() && score.is_zero()) return false;

    const Index hidden = n - r;
    if (arrays[LIKELIHOOD]) add_to_totals(score);
    x.block(0, 0, r, n).clear();
    multiply<SET>(system, precision, joint);
    multiply<SUBTRACT>(x.block(0, r, r, hidden + columns), precision, joint.block(0, r, r, hidden + columns));
    for (Index i = 0; i < r; i++) system(i, i).re += 1, x(i, i).re += 1;
    if (arrays[LIKELIHOOD]) residual.copy(score);
    solve(system, x.block(0, 0, r, n + columns + (arrays[TERMS] || (smooth && covariance && t > 0) ? r : 0)));
    if (arrays[TERMS]) frames.store(arrays[TERMS], t, x);

    const Matrix<T> observed = joint.block(0, 0, n, r), shrunk = spare.block(0, 0, n, r);
    const Matrix<T> rest = joint.block(r, r, hidden, hidden);
    multiply<ADD>(mean(), observed, score);
    multiply<ADD>(rest, joint.block(r, 0, hidden, r), x.block(0, r, r, hidden));
    multiply<SET>(shrunk, observed, x);
    rest.copy_hermitian_part(rest), joint.block(0, 0, r, r).copy_hermitian_part(shrunk);
    joint.block(r, 0, hidden, r).copy(shrunk.block(r, 0, hidden, r));
    joint.block(0, r, r, hidden).copy_adjoint(shrunk.block(r, 0, hidden, r));
    if (arrays[LIKELIHOOD]) add_to_totals(residual), add_log_determinant();
    return true;
  }

  // Re vᴴ·m for each column: `log_evidence` has one such term before the update, and one after it.
  void add_to_totals(Matrix<T> v) {
    for (Index j = 0; j < columns; j++) totals(0, j).re += dot<true>(mean().transposed(), j, v, j, 0, r).re;
  }

  void add_log_determinant() {
    Vector<T> sum{};
    for (Index i = 0; i < r; i++) {
      Vector<T> pivot = system(i, i).abs2();
      for (int lane = 0; lane < LANES<T>; lane++) set_lane<T>(pivot, lane, std::log(lane_of<T>(pivot, lane)) / 2);
      sum += pivot;
    }
    for (Index j = 0; j < columns; j++) totals(0, j).re += sum;
  }

  void sweep_back() {
    if (steps == 1) return report(0, filtered[0]);
    if (f.columns == 1) back.fill([&](Index i, Index j) { return f(i, j).conj(); });
    else back.copy_adjoint(f);
    joint.clear();
    bool informed = false;  // by any later step
    for (Index t = steps - 1; t >= 0; t--) {
      const Matrix<T> belief = filtered[t], rows = belief.block(0, 0, kept, n);
      if (informed) multiply<ADD>(belief.block(0, n, kept, columns), rows, mean());
      if (informed && covariance) {
        const Matrix<T> pulled = spare.block(0, 0, kept, n), smoothed = belief.block(0, 0, kept, kept);
        const Matrix<T> gained = q.block(0, 0, kept, kept);  // Q is needed no more
        multiply<SET>(pulled, rows, cov());
        multiply<SET, true>(gained, pulled, rows.transposed());
        smoothed.fill_hermitian([=](Index i, Index j) { return smoothed(i, j) - gained.hermitian_part(i, j); });
      }
      report(t, belief);
      if (t == 0) break;
      if (any(has_evidence(0, t).re != 0)) undo_update(solved[t], informed), informed = true;
      if (informed && covariance) propagate(back, cov(), Matrix<T>{}, spare);
      if (informed) apply_transition(back, mean(), spare);
    }
  }

  // λ ← Aᴴ·λ + score and Λ ← Aᴴ·Λ·A + S·J. `carry` is the first r rows of Aᴴ; the others are those of I.
  void undo_update(Matrix<T> x, bool informed) {
    const Matrix<T> carry = x.block(0, 0, r, n), score = x.block(0, n, r, columns);
    const Matrix<T> top = spare.block(0, 0, r, n), own = x.block(0, n + columns, r, r);
    if (informed) multiply<ADD>(score, carry, mean());
    joint.block(0, n, r, columns).copy(score);
    if (!covariance) return;
    if (informed) multiply<SET>(top, carry, cov());
    if (informed) multiply<ADD, true>(own, top, carry.transposed());
    joint.block(0, 0, r, r).copy_hermitian_part(own);
    if (!informed) return;
    joint.block(0, r, r, n - r).copy(top.block(0, r, r, n - r));
    joint.block(r, 0, n - r, r).copy_adjoint(top.block(0, r, r, n - r));
  }

  void report(Index t, Matrix<T> belief) const {
    frames.store_columns(arrays[MEAN], t, belief.block(0, n, kept, columns));
    if (covariance) frames.store(arrays[COV], t, belief.block(0, 0, kept, kept));
  }

  void report_likelihood() const {
    const Index width = columns / frames.depth;
    for (Index layer = 0; layer < frames.depth; layer++) {
      Vector<T> sum{};
      for (Index j = 0; j < width; j++) sum += totals(0, layer * width + j).re;
      for (int lane = 0; lane < LANES<T> && frames.frame(lane, layer) < frames.total; lane++)
        *arrays[LIKELIHOOD].template at<Real<T>>(frames.frame(lane, layer)) = lane_of<T>(sum, lane);
    }
  }
};

template <class T>
int kalman(const Array* arrays, const Index* options, int threads) {
  return for_all_frames<Smoother, T>(arrays, options, threads, arrays[INFORMATION], arrays[INITIAL_COV].size[2], options[SHARED]);
}
KERNEL(kalman)

}  // namespace smoother
