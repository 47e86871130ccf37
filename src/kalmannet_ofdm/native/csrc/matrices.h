// Small complex matrices with one problem in each lane, so the code reads as for a single problem.
#pragma once

#include "complex.h"

template <class T>
struct Matrix {
  Complex<T>* data;
  Index rows, columns, down, across = 1;

  INLINE Complex<T>& operator()(Index i, Index j) const { return data[i * down + j * across]; }
  Matrix block(Index i, Index j, Index height, Index width) const {
    return {&(*this)(i, j), height, width, down, across};
  }
  Matrix transposed() const { return {data, columns, rows, across, down}; }
  template <class Rule>
  INLINE void fill(Rule rule) const {
    const Matrix self = *this;
    for (Index i = 0; i < self.rows; i++)
      for (Index j = 0; j < self.columns; j++) self(i, j) = rule(i, j);
  }
  // Sets a Hermitian matrix from a rule for its lower triangle.
  template <class Rule>
  INLINE void fill_hermitian(Rule rule) const {
    const Matrix self = *this;
    for (Index i = 0; i < self.rows; i++) {
      for (Index j = 0; j < i; j++) {
        Complex<T> value = rule(i, j);
        self(i, j) = value, self(j, i) = value.conj();
      }
      self(i, i) = {rule(i, i).re, Vector<T>{}};
    }
  }
  void clear() const {
    fill([](Index, Index) { return Complex<T>{}; });
  }
  void copy(Matrix from) const { fill(from); }
  void copy_adjoint(Matrix from) const {
    fill([=](Index i, Index j) { return from(j, i).conj(); });
  }
  // (A + Aᴴ)/2. Mirroring one triangle instead would move error from A's large directions to its small ones.
  INLINE Complex<T> hermitian_part(Index i, Index j) const {
    return ((*this)(i, j) + (*this)(j, i).conj()) * (Vector<T>{} + Real<T>(0.5));
  }
  void copy_hermitian_part(Matrix from) const {
    fill_hermitian([=](Index i, Index j) { return from.hermitian_part(i, j); });
  }
  bool is_zero() const {
    for (Index i = 0; i < rows; i++)
      for (Index j = 0; j < columns; j++)
        if (any((*this)(i, j).size() != 0)) return false;
    return true;
  }
};

// A matrix for each step.
template <class T>
struct History {
  Matrix<T> first;
  Matrix<T> operator[](Index t) const { return first.block(t * first.rows, 0, first.rows, first.columns); }
};

// Hands out matrices from a block of memory. Without a block it only adds up their size.
template <class T>
struct Arena {
  void* memory = nullptr;
  size_t bytes = 0;

  History<T> history(Index steps, Index rows, Index columns) {
    Index down = columns | 1;  // an odd stride spreads a column over the cache's sets
    auto* data = reinterpret_cast<Complex<T>*>(reinterpret_cast<uintptr_t>(memory) + bytes);
    bytes += steps * rows * down * sizeof(Complex<T>);
    return {{data, rows, columns, down}};
  }
  Matrix<T> matrix(Index rows, Index columns) { return history(1, rows, columns).first; }
};

enum Effect { SET, ADD, SUBTRACT };

template <Effect effect, bool conjugate, int HEIGHT, int WIDTH, class T>
INLINE void multiply_tile(Matrix<T> c, Matrix<T> a, Matrix<T> b, Index row, Index column) {
  Complex<T> sum[HEIGHT][WIDTH];
  UNROLL for (int i = 0; i < HEIGHT; i++)
    UNROLL for (int j = 0; j < WIDTH; j++) sum[i][j] = Complex<T>{};
  const Complex<T>*left = &a(row, 0), *right = &b(0, column);
  for (Index k = a.columns; k > 0; k--, left += a.across, right += b.down)
    UNROLL for (int i = 0; i < HEIGHT; i++) {
      UNROLL for (int j = 0; j < WIDTH; j++) {
        if (conjugate) sum[i][j].add_conj(left[i * a.down], right[j * b.across]);
        else sum[i][j].add(left[i * a.down], right[j * b.across]);
      }
      // Loading `right` again for each row is cheaper than the registers that would keep it.
      asm("" : "+r"(right));
    }
  UNROLL for (int i = 0; i < HEIGHT; i++)
    UNROLL for (int j = 0; j < WIDTH; j++) {
      Complex<T>& out = c(row + i, column + j);
      out = effect == SET ? sum[i][j] : effect == ADD ? out + sum[i][j] : out - sum[i][j];
    }
}

template <Effect effect, bool conjugate, int WIDTH, class T>
INLINE void multiply_strip(Matrix<T> c, Matrix<T> a, Matrix<T> b, Index row, Index column) {
  for (; row + 2 <= c.rows; row += 2) multiply_tile<effect, conjugate, 2, WIDTH>(c, a, b, row, column);
  if (row < c.rows) multiply_tile<effect, conjugate, 1, WIDTH>(c, a, b, row, column);
}

struct SwapPairs {
  static constexpr int at(int lane) { return lane ^ 1; }
};
template <int lanes>
struct RealThenImaginary {
  static constexpr int at(int lane) { return lane + lane % 2 * lanes; }
};

// A single problem has its vectors along the rows of B and C. `b` is one vector wide, and may end in garbage.
template <Effect effect, int HEIGHT, class T>
INLINE void multiply_rows(Matrix<Alone<T>> c, Matrix<Alone<T>> a, Matrix<Alone<T>> b, Index row) {
  constexpr std::make_index_sequence<LANES<T>> each{};
  for (; row + HEIGHT <= c.rows; row += HEIGHT) {
    Vector<T> by_real[HEIGHT] = {}, by_imaginary[HEIGHT] = {};
    for (Index k = 0; k < a.columns; k++) {
      const Vector<T> right = read(&b(k, 0).re);
      UNROLL for (int i = 0; i < HEIGHT; i++)
        by_real[i] += a(row + i, k).re * right, by_imaginary[i] += a(row + i, k).im * right;
    }
    UNROLL for (int i = 0; i < HEIGHT; i++) {
      const Vector<T> turned = shuffle<SwapPairs>(by_imaginary[i], by_imaginary[i], each);
      Vector<T> sum = by_real[i] + shuffle<RealThenImaginary<LANES<T>>>(-turned, turned, each);
      if (effect == SUBTRACT) sum = -sum;
      if (2 * c.columns == LANES<T> && c.across == 1) {
        T* out = &c(row + i, 0).re;
        write(out, effect == SET ? sum : read(out) + sum);
        continue;
      }
      for (Index j = 0; j < c.columns; j++) {
        const Complex<Alone<T>> value{sum[2 * j], sum[2 * j + 1]};
        c(row + i, j) = effect == SET ? value : c(row + i, j) + value;
      }
    }
  }
  if constexpr (HEIGHT > 1) multiply_rows<effect, HEIGHT / 2>(c, a, b, row);
}

constexpr Index MOST_STATES_ALONE = 64;

template <Effect effect, bool conjugate = false, class T>
__attribute__((noinline)) void multiply(Matrix<Alone<T>> c, Matrix<Alone<T>> a, Matrix<Alone<T>> b, bool lower = false) {
  constexpr Index WIDTH = LANES<T> / 2;
  Complex<Alone<T>> packed[MOST_STATES_ALONE * WIDTH];
  for (Index j = 0; j < c.columns; j += WIDTH) {
    const Index width = std::min(WIDTH, c.columns - j);
    Matrix<Alone<T>> strip = b.block(0, j, a.columns, width);
    if (conjugate || b.across != 1) {
      const Matrix<Alone<T>> from = std::exchange(strip, {packed, a.columns, width, WIDTH});
      strip.fill([=](Index k, Index l) { return conjugate ? from(k, l).conj() : from(k, l); });
    }
    multiply_rows<effect, 4>(c.block(0, j, c.rows, width), a, strip, lower ? j : 0);
  }
}

// C = A·B, C += A·B or C −= A·B, with B* if `conjugate`. With `lower`, only C's lower triangle is wanted.
template <Effect effect, bool conjugate = false, class T>
__attribute__((noinline)) void multiply(Matrix<T> c, Matrix<T> a, Matrix<T> b, bool lower = false) {
  Index j = 0;
  for (; j + 3 <= c.columns && j + 4 != c.columns; j += 3)
    multiply_strip<effect, conjugate, 3>(c, a, b, lower ? j : 0, j);
  for (; j + 2 <= c.columns; j += 2) multiply_strip<effect, conjugate, 2>(c, a, b, lower ? j : 0, j);
  if (j < c.columns) multiply_strip<effect, conjugate, 1>(c, a, b, lower ? j : 0, j);
}

// Σ a(i, k)·b(k, j) over first ≤ k < last, with b* if `conjugate`.
template <bool conjugate = false, class T>
INLINE Complex<T> dot(Matrix<T> a, Index i, Matrix<T> b, Index j, Index first, Index last) {
  Vector<T> rr{}, ii{}, ri{}, ir{};
  for (Index k = first; k < last; k++) {
    const Complex<T>&x = a(i, k), &y = b(k, j);
    rr += x.re * y.re, ii += x.im * y.im, ri += x.re * y.im, ir += x.im * y.re;
  }
  return conjugate ? Complex<T>{rr + ii, ir - ri} : Complex<T>{rr - ii, ir + ri};
}

template <class T>
void swap_rows(Matrix<T> a, Index i, Index k, int lane) {
  for (Index j = 0; j < a.columns; j++) {
    const Complex<T> first = a(i, j), second = a(k, j);
    a(i, j).set(lane, lane_of<T>(second.re, lane), lane_of<T>(second.im, lane));
    a(k, j).set(lane, lane_of<T>(first.re, lane), lane_of<T>(first.im, lane));
  }
}

template <int WIDTH, class T>
INLINE void substitute(Matrix<T> lu, Matrix<T> x, Index column) {
  auto eliminate = [=](Index i, Index first, Index last, bool divide) __attribute__((always_inline)) {
    Complex<T> sum[WIDTH], *row = &x(i, column);
    UNROLL for (int j = 0; j < WIDTH; j++) sum[j] = row[j];
    for (Index k = first; k < last; k++)
      UNROLL for (int j = 0; j < WIDTH; j++) sum[j].subtract(lu(i, k), (&x(k, column))[j]);
    UNROLL for (int j = 0; j < WIDTH; j++) row[j] = divide ? sum[j] * lu(i, i) : sum[j];
  };
  for (Index i = 1; i < x.rows; i++) eliminate(i, 0, i, false);
  for (Index i = x.rows - 1; i >= 0; i--) eliminate(i, i + 1, x.rows, true);
}

template <class T>
void substitute(Matrix<T> lu, Matrix<T> x) {
  Index j = 0;
  for (; j + 5 <= x.columns; j += 5) substitute<5>(lu, x, j);
  for (; j + 2 <= x.columns; j += 2) substitute<2>(lu, x, j);
  if (j < x.columns) substitute<1>(lu, x, j);
}

template <class T>
void substitute(Matrix<Alone<T>> lu, Matrix<Alone<T>> x) {
  auto eliminate = [=](Index i, Index first, Index count) {
    multiply<SUBTRACT>(x.block(i, 0, 1, x.columns), lu.block(i, first, 1, count), x.block(first, 0, count, x.columns));
  };
  for (Index i = 1; i < x.rows; i++) eliminate(i, 0, i);
  for (Index i = x.rows - 1; i >= 0; i--) {
    if (i + 1 < x.rows) eliminate(i, i + 1, x.rows - i - 1);
    for (Index j = 0; j < x.columns; j++) x(i, j) = x(i, j) * lu(i, i);
  }
}

// X ← A⁻¹·X. A becomes its LU factors, with the reciprocals of the pivots on the diagonal.
// Rows are exchanged lane by lane, which is slow, so a pivot stays unless another is twice its size.
template <class T>
void solve(Matrix<T> a, Matrix<T> x) {
  const Index n = a.rows;
  for (Index k = 0; k < n; k++) {
    Vector<T> best{}, where{};
    for (Index i = k; i < n; i++) {
      a(i, k) = a(i, k) - dot(a, i, a, k, 0, k);
      Vector<T> size = a(i, k).size() * Real<T>(i == k ? 2 : 1);
      where = size > best ? Vector<T>{} + Real<T>(i - k) : where, best = larger(size, best);
    }
    if (any(where != 0))
      for (int lane = 0; lane < LANES<T>; lane++)
        if (Index other = k + Index(lane_of<T>(where, lane)); other != k)
          swap_rows(a, k, other, lane), swap_rows(x, k, other, lane);
    const Complex<T> pivot = a(k, k) = a(k, k).reciprocal();
    for (Index j = k + 1; j < n; j++) a(k, j) = a(k, j) - dot(a, k, a, j, 0, k), a(j, k) = a(j, k) * pivot;
  }
  substitute(a, x);
}

// The inverse of a positive definite A = L·D·Lᴴ, from its lower triangle. A is overwritten.
template <class T>
void invert_hermitian(Matrix<T> a, Matrix<T> inverse) {
  const Index n = a.rows;
  const Matrix<T> scaled = inverse;  // L·D, then D⁻¹·L⁻¹
  for (Index k = 0; k < n; k++) {
    for (Index i = k; i < n; i++) scaled(i, k) = a(i, k) - dot<true>(scaled, i, a.transposed(), k, 0, k);
    const Vector<T> pivot = a(k, k).re = 1 / scaled(k, k).re;
    for (Index i = k + 1; i < n; i++) a(i, k) = scaled(i, k) * pivot;
  }
  for (Index i = 0; i < n; i++) {
    const Vector<T> pivot = a(i, i).re;
    for (Index j = 0; j < i; j++) {
      a(i, j) = Complex<T>{} - a(i, j) - dot(a, i, a, j, j + 1, i);
      scaled(i, j) = a(i, j) * pivot;
    }
    scaled(i, i) = {pivot, Vector<T>{}};
  }
  inverse.fill_hermitian([=](Index i, Index j) __attribute__((always_inline)) {
    return scaled(i, j) + dot<true>(scaled.transposed(), j, a, i, i + 1, n);
  });
}
